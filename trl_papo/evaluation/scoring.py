"""From an evaluation's decoded rows to a result: a task's accuracy, rewards' means, or both."""

from dataclasses import asdict

from transformers import PreTrainedTokenizerBase, TrainerState

from trl_papo.evaluation.decoding import Decoded
from trl_papo.evaluation.figures import figures
from trl_papo.evaluation.marking import Marker, Sample
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.own_code import own_sources
from trl_papo.evaluation.problems import problem_keys, rows_digest
from trl_papo.evaluation.rewards import named_rewards
from trl_papo.grading.thoughts import OPENED
from trl_papo.models.prompts import for_tokenizer
from trl_papo.runs.results import Result
from trl_papo.tasks import TASK_NAMES, Row, Task
from trl_papo.tasks.carrying import for_saving


class Scoring:
    """Rewards are told the same `step` for every checkpoint, so that their scores compare."""

    def __init__(self, task: Task, options: EvalOptions, tokenizer: PreTrainedTokenizerBase, step: int) -> None:
        self.task, self.options, self.tokenizer = task, options, tokenizer
        names = options.reward_funcs or []
        self.rewards = named_rewards(names, options.reward_weights, task.options)
        self.marker = Marker(
            task,
            self.rewards,
            own_sources([task.options.task, *names]),
            lambda row: for_tokenizer(task.prompt(row), tokenizer),
            TrainerState(global_step=step, max_steps=max(1, step)),
        )
        self.scored_by = self.marker.digest()

    @property
    def is_fixed(self) -> bool:
        """Tell whether only built-in code scores. A user's may read files that no digest covers."""
        return self.task.options.task in TASK_NAMES and not self.rewards.functions

    def holds(self, stored: Result) -> bool:
        """Tell whether a stored result was scored as this command scores. An early one does not say by what."""
        if "scored_by" in stored:
            return stored["scored_by"] == self.scored_by
        return self.is_fixed and "reward" not in stored

    def can_keep(self, stored: Result) -> bool:
        """Tell whether scoring a stored result's completions again would give it again."""
        return self.is_fixed and "prompt_blind_reply" in stored and self.options.prompt_blind_replies is None

    def line(self, row: Row, decoded: Decoded) -> Row:
        """Return what is saved of a row, which is all that scoring it again needs."""
        kept = {"completion_ids": bool(self.rewards.functions), "predictions": self.rewards.read_predictions}
        written = {name: value for name, value in asdict(decoded).items() if kept.get(name, True)}
        return for_saving(self.task, row) | written

    def summary(self, rows: list[Row], lines: list[Row]) -> Result:
        """Score the saved lines, of which each row has the same number, one after another."""
        count, keys = len(lines) // len(rows), problem_keys(self.task, rows, self.marker.columns)
        samples = [self._sample(rows[place // count], keys[place // count], line) for place, line in enumerate(lines)]
        return {
            "n": len(rows),
            "num_generations": count,
            **figures(self.marker, samples, self.marker.marks(samples), self.options.prompt_blind_replies, count),
            "mean_length": sum(line["completion_length"] for line in lines) / len(lines),
            "forward_passes": sum(line["forward_passes"] for line in lines) / len(lines),
            "scored_by": self.scored_by,
            "rows": rows_digest(rows),
        }

    def _sample(self, row: Row, problem: str, line: Row) -> Sample:
        text, rollout = (
            line["completion"],
            {"predictions": line["predictions"]} if self.rewards.read_predictions else {},
        )
        if self.rewards.functions:
            ids = line.get("completion_ids") or self.tokenizer(text, add_special_tokens=False).input_ids
            rollout["completion_ids"] = ids
        return Sample(row, problem, text, line.get(OPENED, False), rollout)


def merit(result: Result) -> tuple[float, ...]:
    """The verified score decides, then the paper's, then the later update. With no task, the total reward does."""
    if "verified" not in result:
        return result["reward"]["mean"], result["step"]
    return result["verified"]["accuracy"], result["paper"]["accuracy"], result["step"]
