"""What the code tasks share: finding the code in a reply, and scoring it by its tests."""

import ast
import json
import re
import textwrap
import warnings
from abc import abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

from trl_papo.errors import PapoError
from trl_papo.tasks.base import Grade, Reward, Row, Task
from trl_papo.tasks.columns import as_text, column_name, has_column, is_blank
from trl_papo.tasks.files import Record
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.prompts import Messages
from trl_papo.tasks.registry import get_task
from trl_papo.tasks.replies import OPEN, Completion, last_answer, reply_text
from trl_papo.tasks.sandbox.runner import Candidate, CodeRunner, compiles
from trl_papo.tasks.sources import Split

REPLY_FORMAT = "Give the complete code, with its imports, in one ```python block."

_FENCE = re.compile(r"```[ \t]*([\w+-]*)[ \t]*$")
_DEFINITION = re.compile(r"^(?:async def|def|class) +(\w+)", re.MULTILINE)


def code_blocks(text: str) -> list[str]:
    """The Python in each fenced block. A block that the reply's length cut short runs to the end."""
    blocks: list[tuple[str, list[str]]] = []
    inside = False
    for line in text.split("\n"):
        fence = _FENCE.search(line.rstrip()[-40:])
        if not inside and fence:
            blocks.append((fence[1].lower(), []))
            inside = True
        elif inside and (line.lstrip().startswith("```") or line.rstrip().endswith("```")):
            blocks[-1][1].append(line.partition("```")[0])
            inside = False
        elif inside:
            blocks[-1][1].append(line)
    return ["\n".join(lines) for language, lines in blocks if language in ("", "py", "python", "python3")]


def extract_code(completion: Completion, names: Collection[str] = ()) -> str:
    """The last block that defines one of `names`, else the last that defines anything, else the first.

    A reply with no block is read as code itself: its answer tags if it has them, else all of it.
    """
    text = reply_text(completion).replace("\r\n", "\n")
    blocks = code_blocks(text) or [last_answer(text) or text.rpartition(OPEN)[2].partition("```")[0]]
    defining = [(block, set(_DEFINITION.findall(block))) for block in map(textwrap.dedent, blocks)]
    wanted = [block for block, defined in defining if defined.intersection(names)]
    if wanted:
        return wanted[-1].strip("\n").rstrip()
    # Indentation stays: the block may be a function's body.
    others = [block for block in blocks if _DEFINITION.search(block)]
    return (others[-1] if others else blocks[0]).strip("\n").rstrip()


def parse_python(source: str) -> ast.Module:
    """The syntax tree of a data set's code. Raises ValueError with the cause."""
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(source, "tests", "exec", dont_inherit=True)  # Finds more faults than parsing does.
            return ast.parse(source)
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"it is not valid Python ({error})") from error


def as_python(value: Any) -> str:
    source = as_text(value)
    parse_python(source)
    return source


def as_list(value: Any) -> list[Any]:
    """A list, or one that a CSV cell spells in JSON or in Python."""
    if isinstance(value, str):
        for read in (json.loads, ast.literal_eval):
            try:
                with warnings.catch_warnings(action="ignore"):
                    value = read(value)
                break
            except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
                continue
    if not isinstance(value, list):
        raise ValueError("it must be a list")
    return value


def has_value(record: Record, column: str) -> bool:
    return has_column(record, column) and not is_blank(record.values[column_name(record, column)])


def in_candidate_scope(setup: str, checks: Sequence[str]) -> str:
    """A pytest module with one test for each check, which sees the candidate's names as if written below its code."""
    head = f"import solution\n\nscope = dict(vars(solution))\nexec({setup!r}, scope)\n"
    return head + "".join(f"\n\ndef test_{i}():\n    exec({check!r}, scope)\n" for i, check in enumerate(checks))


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

    def tests_passed(self, completions: Sequence[Completion], **kwargs: Any) -> list[float]:
        """The share of its row's tests that each completion passes."""
        given = {name: values for name, values in kwargs.items() if isinstance(values, list | tuple)}
        given = {name: values for name, values in given.items() if len(values) == len(completions)}
        records = [
            Record({name: values[index] for name, values in given.items()}, f"tests_passed, row {index + 1} of a batch")
            for index in range(len(completions))
        ]
        return self.shares([self.read_row(record) for record in records], completions)

    def rewards(self) -> list[Reward]:
        return [self.tests_passed]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        return [Grade(float(share == 1), float(share == 1)) for share in self.shares(rows, completions)]

    def parse_answer(self, completion: str) -> str | None:
        code = extract_code(completion)
        is_function = _DEFINITION.search(code) and compiles(code)
        is_body = code[:1].isspace() and compiles(f"def function():\n{code}")
        return code if is_function or is_body else None


class CodeBenchmark(CodeTask):
    """A task with a test set only. Its validation rows are KodCode's, prompted and graded as KodCode does."""

    validation_task = "kodcode"

    @abstractmethod
    def read_test_row(self, record: Record) -> Row: ...

    @abstractmethod
    def test_candidate(self, row: Row, completion: Completion) -> Candidate: ...

    @cached_property
    def _validation(self) -> Any:
        # The settings for data and wording describe the test set, so they stay behind.
        own = self.options
        return get_task(
            TaskOptions(
                task=self.validation_task,
                validation_size=own.validation_size,
                system_prompt=own.system_prompt,
                code_executor=own.code_executor,
            )
        )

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
