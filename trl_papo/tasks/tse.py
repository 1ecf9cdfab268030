"""TSE-Reward: rewards for an answer that stays the same from step to step."""

from collections.abc import Mapping, Sequence

from trl_papo.grading.replies import Completion, reply_text
from trl_papo.grading.temporal import Answers, consistency_score, step_answers, temporal_entropy
from trl_papo.grading.thoughts import as_begun, is_opened
from trl_papo.tasks.base import Task
from trl_papo.tasks.kinds import batch_rows

REWARD_NAMES = ("tse_reward", "tse_labelled_reward")


class TSERewards:
    """The two rewards, with a task's way of reading and grading an answer."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def tse_reward(self, predictions: Sequence[Sequence[str]], **kwargs: object) -> list[float]:
        """-TSE. It reads no label."""
        return [-temporal_entropy(answers) for answers in self._answers(predictions, kwargs)]

    def tse_labelled_reward(
        self, completions: Sequence[Completion], predictions: Sequence[Sequence[str]], **kwargs: object
    ) -> list[float]:
        """1 for a right answer plus the consistency score, at the method's weight of 2."""
        rows = self.task.rows_of_batch(kwargs, len(completions))
        opened = map(is_opened, batch_rows(kwargs, len(completions)))
        grades = self.task.grade(rows, list(map(as_begun, map(reply_text, completions), opened)))
        return [
            2 * (grade.verified + consistency_score(answers))
            for grade, answers in zip(grades, self._answers(predictions, kwargs), strict=True)
        ]

    def _answers(self, predictions: Sequence[Sequence[str]], columns: Mapping[str, object]) -> list[Answers]:
        opened = map(is_opened, batch_rows(columns, len(predictions)))
        return [
            step_answers(steps, self.task.parse_answer, each) for steps, each in zip(predictions, opened, strict=True)
        ]
