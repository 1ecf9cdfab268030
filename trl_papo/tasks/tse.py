"""Methods that read the answer in every step's prediction: TSE-Vote and TSE-Reward (temporal semantic entropy)."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from trl_papo.tasks.base import Task
from trl_papo.tasks.files import Record
from trl_papo.tasks.replies import Completion, reply_text

Parser = Callable[[str], str | None]
Answers = Sequence[str | None]  # one for each step; None where nothing parses

# The weight of step s of T.
VOTE_WEIGHTS: dict[str, Callable[[int, int], float]] = {
    "fixed": lambda step, steps: 1.0,
    "linear": lambda step, steps: (step + 1) / steps,
    "exp": lambda step, steps: math.exp(5 * step / steps),
}
REWARD_NAMES = ("tse_reward", "tse_labelled_reward")


def step_answers(predictions: Sequence[str], parse: Parser) -> list[str | None]:
    return list(map(cache(parse), predictions))  # most steps repeat the one before


def winning_step(answers: Answers, weighting: str) -> int | None:
    """The last step that gave the answer with the most weight. The later answer wins a tie."""
    totals: dict[str, float] = defaultdict(float)
    last: dict[str, int] = {}
    for step, answer in enumerate(answers):
        if answer is not None:
            totals[answer] += VOTE_WEIGHTS[weighting](step, len(answers))
            last[answer] = step
    return max((round(totals[answer], 9), step) for answer, step in last.items())[1] if last else None


def temporal_entropy(answers: Answers) -> float:
    """The entropy in bits of the second half's answers, with later steps weighing more; log₂ T when there is none."""
    totals: dict[str, float] = defaultdict(float)
    for step, answer in enumerate(answers):
        if answer is not None and step >= len(answers) / 2:
            totals[answer] += math.exp(12.8 * step / len(answers))
    whole = sum(totals.values())
    if not whole:
        return math.log2(len(answers))
    return sum(weight / whole * math.log2(whole / weight) for weight in totals.values())


def consistency_score(answers: Answers) -> float:
    """The spherical score of c = 1 - TSE / log₂ T, from 0 to 1."""
    if len(answers) < 2:  # a single step has no second half
        return 0.0
    c = 1 - temporal_entropy(answers) / math.log2(len(answers))
    return c / math.hypot(c, 1 - c)


class TSERewards:
    """The two rewards, with a task's way of reading and grading an answer."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def tse_reward(self, predictions: Sequence[Sequence[str]], **kwargs: Any) -> list[float]:
        """-TSE. It reads no label."""
        return [-temporal_entropy(step_answers(steps, self.task.parse_answer)) for steps in predictions]

    def tse_labelled_reward(
        self, completions: Sequence[Completion], predictions: Sequence[Sequence[str]], **kwargs: Any
    ) -> list[float]:
        """1 for a right answer plus the consistency score, at the method's weight of 2."""
        columns = {name: values for name, values in kwargs.items() if isinstance(values, list | tuple)}
        rows = [
            self.task.read_row(Record({name: values[i] for name, values in columns.items()}, f"row {i + 1} of a batch"))
            for i in range(len(completions))
        ]
        grades = self.task.grade(rows, [reply_text(completion) for completion in completions])
        return [
            2 * (grade.verified + consistency_score(step_answers(steps, self.task.parse_answer)))
            for grade, steps in zip(grades, predictions, strict=True)
        ]
