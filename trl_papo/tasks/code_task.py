"""What the code tasks share: a reply's code is scored by its row's tests."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial

from trl_papo.data import Record
from trl_papo.data.cells import as_text, has_column
from trl_papo.data.record import Row
from trl_papo.data.splits import Split
from trl_papo.errors import PapoError
from trl_papo.grading.code import extract_code, parse_python
from trl_papo.grading.replies import Completion, without_thought
from trl_papo.grading.sandbox.runner import Candidate, CodeRunner
from trl_papo.tasks.base import Grade, Reward, Task
from trl_papo.tasks.carrying import read_carried
from trl_papo.tasks.kinds import on_own_rows
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.prompts import Messages
from trl_papo.tasks.registry import get_task

REPLY_FORMAT = "Give the complete code, with its imports, in one ```python block."


def as_python(value: object) -> str:
    source = as_text(value)
    parse_python(source)
    return source


class CodeTask(Task):
    """A subclass turns a row and a reply into a module and its tests."""

    prefill = ""
    slow_rewards = True

    @abstractmethod
    def candidate(self, row: Row, completion: Completion) -> Candidate:
        """What to run. Empty code scores 0 without being run."""

    @cached_property
    def runner(self) -> CodeRunner:
        return CodeRunner(self.options.unsafe_no_sandbox, self.options.code_executor)

    def check_ready(self) -> None:
        self.runner.check_ready()

    def shares(self, rows: Sequence[Row], completions: Sequence[Completion]) -> list[float]:
        return self.runner.shares([self.candidate(*pair) for pair in zip(rows, completions, strict=True)])

    def tests_passed(self, completions: Sequence[Completion], **kwargs: object) -> list[float | None]:
        """Give the share of its row's tests that each completion passes."""
        return on_own_rows("code", completions, kwargs, partial(read_carried, self), self.shares)

    def rewards(self) -> list[Reward]:
        return [self.tests_passed]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        replies = list(map(without_thought, completions))
        verified = self.shares(rows, replies)
        paper = verified if replies == list(completions) else self.shares(rows, completions)
        return [Grade(float(whole == 1), float(reply == 1)) for whole, reply in zip(paper, verified, strict=True)]

    def parse_answer(self, completion: str) -> str | None:
        return extract_code(without_thought(completion)) or None

    def votes(self, row: Row, completions: Sequence[str]) -> list[None]:
        """Hold no vote, since nothing tells whether two programs are equivalent."""
        return []


class CodeBenchmark(CodeTask):
    """A task with a test set only. Its validation rows are KodCode's, prompted and graded as KodCode does."""

    validation_task = "kodcode"

    @abstractmethod
    def read_test_row(self, record: Record) -> Row: ...

    @abstractmethod
    def test_candidate(self, row: Row, completion: Completion) -> Candidate: ...

    @cached_property
    def _validation(self) -> CodeTask:
        # The settings for data and wording describe the test set, so they stay behind.
        own = self.options
        task = get_task(
            TaskOptions(
                task=self.validation_task,
                validation_size=own.validation_size,
                system_prompt=own.system_prompt,
                code_executor=own.code_executor,
            )
        )
        assert isinstance(task, CodeTask)
        return task

    def rows(self, split: Split) -> list[Row]:
        if split == "train":
            raise PapoError(f"task={self.name!r} is for evaluation only; train with task={self.validation_task!r}.")
        if split == "test":
            return super().rows(split)
        try:
            return self._validation.rows(split)
        except PapoError as error:
            raise PapoError(
                f"task={self.name!r} validates on KodCode's rows from the hub, which did not load. To use a local "
                f"copy, choose the checkpoint with task={self.validation_task!r}, where this applies: {error}"
            ) from error

    def read_row(self, record: Record) -> Row:
        borrowed = has_column(record, "question") and has_column(record, "function_declaration")
        return self._validation.read_row(record) if borrowed else self.read_test_row(record)

    def prompt(self, row: Row) -> Messages | str:
        return self._validation.prompt(row) if "function_declaration" in row else super().prompt(row)

    def candidate(self, row: Row, completion: Completion) -> Candidate:
        build = self._validation.candidate if "function_declaration" in row else self.test_candidate
        return build(row, completion)
