"""`PAPOTrainer` on a built-in task, whose grader gives `eval_accuracy`."""

from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object
from transformers.trainer_utils import EvalLoopOutput

from trl_papo.bridge.evaluating import GroupLoader
from trl_papo.bridge.zero import gathered
from trl_papo.grading.stats import interval
from trl_papo.models.prompts import prefilled_ids
from trl_papo.sampling import Sampler, SamplingConfig
from trl_papo.tasks import Grade, Row, Task
from trl_papo.trainer import PAPOTrainer
from trl_papo.training.seeds import seeded_generator


class TaskTrainer(PAPOTrainer):
    def __init__(self, *args: Any, task: Task, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.task, self._accuracy = task, self._verified

    def _verified(self, rows: list[Row], completion_ids: list[list[int]]) -> torch.Tensor:
        texts = self.processing_class.batch_decode(completion_ids, skip_special_tokens=True)
        return torch.tensor([grade.verified for grade in self.task.grade(rows, texts)])

    def greedy_completions(self, rows: list[Row]) -> list[str]:
        """As `trl-papo eval` decodes, at the training length. Call it with whole weights on this process."""
        config = SamplingConfig.shared_with(self.args, temperature=0.0)
        sampler = Sampler(self.model, config, seeded_generator(self.args.seed, device=self.accelerator.device))
        tokenizer, size, texts = self.processing_class, self.args.per_device_eval_batch_size, []
        for start in range(0, len(rows), size):
            prompts = [row["prompt"] for row in rows[start : start + size]]
            ids = prefilled_ids(
                prompts, self.task.prefill, tokenizer, sampler.family, sampler.special, self.args.chat_template_kwargs
            )
            ids = self._images.before(rows[start : start + size], ids)
            with self.accelerator.autocast():
                completions = sampler.rollout(ids, record=False).completion_ids
            texts += tokenizer.batch_decode(completions, skip_special_tokens=True)
        return texts

    def evaluation_loop(
        self, dataloader: GroupLoader, *args: object, metric_key_prefix: str = "eval", **kwargs: object
    ) -> EvalLoopOutput:
        output = super().evaluation_loop(dataloader, *args, metric_key_prefix=metric_key_prefix, **kwargs)
        rows = dataloader.rows[self._peers.index :: self._peers.count]
        with gathered(self.model_wrapped, self.accelerator), self._peers.failing_together():
            own = self.task.grade(rows, self.greedy_completions(rows))
        grades: list[Grade] = gather_object(own)
        verified = [grade.verified for grade in grades]
        low, high = interval(verified)
        scores = {"": fmean(verified), "_low": low, "_high": high, "_paper": fmean(grade.paper for grade in grades)}
        output.metrics.update({f"{metric_key_prefix}_accuracy{suffix}": score for suffix, score in scores.items()})
        return output
