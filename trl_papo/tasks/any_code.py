"""Code problems among a user's own prompts, where each row's columns say how its tests are written."""

from contextlib import suppress

from trl_papo.data.record import Record, Row
from trl_papo.errors import PapoError
from trl_papo.grading.replies import Completion
from trl_papo.grading.sandbox.runner import Candidate
from trl_papo.tasks.code_task import CodeTask
from trl_papo.tasks.humaneval import HumanEval
from trl_papo.tasks.kinds import asked, has_cell
from trl_papo.tasks.kodcode import KodCode
from trl_papo.tasks.mbpp import MBPP
from trl_papo.tasks.options import TaskOptions


class AnyCode(CodeTask):
    """It reads `test_list` as MBPP does, a `check` with its `entry_point` as HumanEval does, and else as KodCode."""

    name = "code"

    def __init__(self, options: TaskOptions | None = None) -> None:
        super().__init__(options)
        self._mbpp, self._humaneval, self._kodcode = MBPP(options), HumanEval(options), KodCode(options)

    def read_row(self, record: Record) -> Row:
        """Read the tests. The wording is the user's, so a row needs none of the task's own."""
        row = {name: value for name, value in record.values.items() if has_cell(record.values, name)}
        if "test_list" in row:
            return self._mbpp.read_test_row(Record(row | {"text": "unused"}, record.where))
        if "entry_point" in row and "def check" in str(row.get("test")):
            with suppress(PapoError):  # a prompt that is the function's head brings its imports and helpers
                return self._humaneval.read_test_row(Record(row | {"prompt": asked(row, "prompt")}, record.where))
            head = f"def {str(row['entry_point']).strip()}():\n    ..."
            return self._humaneval.read_test_row(Record(row | {"prompt": head}, record.where))
        return self._kodcode.read_row(Record({"test": None} | row | {"question": "unused"}, record.where))

    def candidate(self, row: Row, completion: Completion) -> Candidate:
        task = self._mbpp if "test_list" in row else self._humaneval if "entry_point" in row else self._kodcode
        return task.candidate(row, completion)
