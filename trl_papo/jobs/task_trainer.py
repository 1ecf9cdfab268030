"""`PAPOTrainer` on a built-in task, whose grader gives `eval_accuracy`."""

from typing import Any

import torch
from accelerate.utils import gather_object
from transformers.trainer_utils import EvalLoopOutput

from trl_papo.bridge.evaluating import GroupLoader
from trl_papo.evaluation.own_code import own_sources
from trl_papo.evaluation.problems import problem_keys, read_columns
from trl_papo.grading.stats import Mean
from trl_papo.grading.thoughts import OPENED, as_begun
from trl_papo.models import family_of, special_tokens
from trl_papo.models.adapters import base_of
from trl_papo.models.prompts import prefilled_ids
from trl_papo.sampling import SamplingConfig
from trl_papo.tasks import Grade, Row, Task
from trl_papo.tasks.carrying import own_columns
from trl_papo.trainer import PAPOTrainer


class TaskTrainer(PAPOTrainer):
    def __init__(self, *args: Any, task: Task, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.task, self._accuracy = task, self._verified
        self._read_columns = read_columns([], own_sources([task.options.task]))

    def _grades(self, rows: list[Row], texts: list[str]) -> list[Grade]:
        return self.task.grade(list(map(own_columns, rows)), texts)

    def _verified(self, rows: list[Row], completion_ids: list[list[int]]) -> torch.Tensor:
        texts = map(self._scorer.transcriber.text, completion_ids)
        begun = [as_begun(text, row.get(OPENED, False)) for row, text in zip(rows, texts, strict=True)]
        return torch.tensor([grade.verified for grade in self._grades(rows, begun)])

    def greedy_completions(self, rows: list[Row]) -> list[str]:
        """Decode as `trl-papo eval` does, at the training length, and return the texts that are graded.

        Under ZeRO-3, call it within `_free_passes`.
        """
        config = SamplingConfig.shared_with(self.args, temperature=0.0)
        family, special = family_of(self.model.config), special_tokens(base_of(self.model), config.mask_token_id)

        transcriber, template = self._scorer.transcriber, self.args.chat_template_kwargs
        opened: list[bool] = []

        def prefilled(row: Row, prefill: str) -> list[int]:
            return prefilled_ids([row["prompt"]], prefill, self.processing_class, family, special, template, [row])[0]

        def ids_of(batch: list[Row]) -> list[list[int]]:
            ids = [prefilled(row, "") for row in batch]
            if prefill := self.task.prefill:
                ids = [
                    prefilled(row, transcriber.prefill_after(bare, prefill))
                    for row, bare in zip(batch, ids, strict=True)
                ]
            opened.extend(map(transcriber.opens_thought, ids))
            return self._images.before(batch, ids)

        return list(map(as_begun, self._complete(rows, config, ids_of), opened))

    def evaluation_loop(
        self, dataloader: GroupLoader, *args: object, metric_key_prefix: str = "eval", **kwargs: object
    ) -> EvalLoopOutput:
        output = super().evaluation_loop(dataloader, *args, metric_key_prefix=metric_key_prefix, **kwargs)
        rows = dataloader.rows[self._processes.index :: self._processes.count]
        with self._free_passes(), self._processes.failing_together():
            own = self._grades(rows, self.greedy_completions(rows))
            own_keys = problem_keys(self.task, list(map(own_columns, rows)), self._read_columns)
        grades: list[Grade] = gather_object(own)
        keys: list[str] = gather_object(own_keys)
        verified, paper = (
            Mean.of([each.verified for each in grades], keys),
            Mean.of([each.paper for each in grades], keys),
        )
        scores = {"": verified.mean, "_low": verified.low, "_high": verified.high, "_paper": paper.mean}
        output.metrics.update({f"{metric_key_prefix}_accuracy{suffix}": score for suffix, score in scores.items()})
        return output
