"""From decoded rows to a result: a task's accuracy, rewards' means, or both."""

from dataclasses import asdict, dataclass
from statistics import fmean

from transformers import PreTrainedTokenizerBase, TrainerState

from trl_papo.evaluation.decoding import Decoded
from trl_papo.grading.stats import Mean, interval
from trl_papo.grading.thoughts import OPENED, as_begun
from trl_papo.models.prompts import for_tokenizer
from trl_papo.runs.results import Result
from trl_papo.tasks import TASK_NAMES, Row, Task
from trl_papo.tasks.calling import Rewards
from trl_papo.tasks.carrying import for_rewards, for_saving
from trl_papo.tasks.mixture import Mixture


@dataclass(frozen=True)
class Scoring:
    task: Task
    rewards: Rewards
    tokenizer: PreTrainedTokenizerBase
    step: int  # that rewards are told, the same for every checkpoint so that their scores compare

    @property
    def is_fixed(self) -> bool:
        """Whether a stored result still holds. A user's own code may have changed since."""
        return self.task.options.task in TASK_NAMES and not self.rewards.functions

    def line(self, row: Row, decoded: Decoded) -> Row:
        """What is saved of a row: all that scoring it again needs."""
        kept = {"completion_ids": bool(self.rewards.functions), "predictions": self.rewards.read_predictions}
        written = {name: value for name, value in asdict(decoded).items() if kept.get(name, True)}
        return for_saving(self.task, row) | written

    def reward_scores(self, rows: list[Row], lines: list[Row]) -> dict[str, list[float | None]]:
        def given(row: Row, line: Row) -> Row:
            ids = line.get("completion_ids") or self.tokenizer(line["completion"], add_special_tokens=False).input_ids
            prompt = for_tokenizer(self.task.prompt(row), self.tokenizer)
            made = for_rewards(self.task, row, prompt) | {"completion_ids": ids, OPENED: line.get(OPENED, False)}
            return made | ({"predictions": line["predictions"]} if self.rewards.read_predictions else {})

        state = TrainerState(global_step=self.step, max_steps=max(1, self.step))
        return self.rewards.scores(list(map(given, rows, lines)), [line["completion"] for line in lines], state)

    def summary(self, rows: list[Row], lines: list[Row]) -> Result:
        summary: Result = {"n": len(rows)}
        texts = [as_begun(line["completion"], line.get(OPENED, False)) for line in lines]
        grades = self.task.grade(rows, texts)
        for protocol in ("paper", "verified") if grades else ():
            scores = [getattr(grade, protocol) for grade in grades]
            low, high = interval(scores)
            summary[protocol] = {"accuracy": fmean(scores), "low": low, "high": high}
        if isinstance(self.task, Mixture) and (kinds := self.task.by_kind(rows, texts)):
            summary["kinds"] = kinds
        if self.rewards.functions:
            each = self.reward_scores(rows, lines)
            summary["rewards"] = {name: asdict(Mean.of(scores)) for name, scores in each.items()}
            summary["reward"] = asdict(Mean.of(self.rewards.totals(each)))
        summary["mean_length"] = fmean(line["completion_length"] for line in lines)
        summary["forward_passes"] = fmean(line["forward_passes"] for line in lines)
        return summary


def merit(result: Result) -> tuple[float, ...]:
    """The verified score decides, then the paper's, then the later update. With no task, the total reward does."""
    if "verified" not in result:
        return result["reward"]["mean"], result["step"]
    return result["verified"]["accuracy"], result["paper"]["accuracy"], result["step"]
