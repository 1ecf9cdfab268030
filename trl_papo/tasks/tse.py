"""TSE-Reward: rewards for an answer that stays the same from step to step."""

from collections.abc import Sequence

from trl_papo.grading.replies import Completion, reply_text
from trl_papo.grading.temporal import consistency_score, step_answers, temporal_entropy
from trl_papo.tasks.base import Task

REWARD_NAMES = ("tse_reward", "tse_labelled_reward")


class TSERewards:
    """The two rewards, with a task's way of reading and grading an answer."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def tse_reward(self, predictions: Sequence[Sequence[str]], **kwargs: object) -> list[float]:
        """-TSE. It reads no label."""
        return [-temporal_entropy(step_answers(steps, self.task.parse_answer)) for steps in predictions]

    def tse_labelled_reward(
        self, completions: Sequence[Completion], predictions: Sequence[Sequence[str]], **kwargs: object
    ) -> list[float]:
        """1 for a right answer plus the consistency score, at the method's weight of 2."""
        rows = self.task.rows_of_batch(kwargs, len(completions))
        grades = self.task.grade(rows, [reply_text(completion) for completion in completions])
        return [
            2 * (grade.verified + consistency_score(step_answers(steps, self.task.parse_answer)))
            for grade, steps in zip(grades, predictions, strict=True)
        ]
