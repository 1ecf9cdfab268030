"""MBPP: write a short function from a sentence and its assertions. For evaluation only."""

import ast
import logging

from trl_papo.data import Record, find_column
from trl_papo.data.cells import as_list, as_text, has_value, read_cell
from trl_papo.data.record import Row
from trl_papo.data.splits import Split
from trl_papo.grading.code import extract_code, parse_python
from trl_papo.grading.replies import Completion
from trl_papo.grading.sandbox.runner import Candidate
from trl_papo.grading.suites import in_candidate_scope
from trl_papo.tasks.code_task import REPLY_FORMAT, CodeBenchmark, as_python
from trl_papo.tasks.sources import HubSource

logger = logging.getLogger(__name__)

_ALL_IDS = [str(number) for number in range(1, 975)]
_TEST_IDS = set(_ALL_IDS[10:510])


def _as_statements(value: object) -> list[str]:
    return [as_python(as_text(statement).strip()) for statement in as_list(value)]


def _as_assertions(value: object) -> list[str]:
    statements = _as_statements(value)
    if not statements or not all(statements):
        raise ValueError("it must hold at least one test, and no empty one")
    return statements


class MBPP(CodeBenchmark):
    name = "mbpp"
    template = "{text}\n\nYour code must pass these tests:\n\n```python\n{tests}\n```\n\n" + REPLY_FORMAT
    test_source = HubSource("google-research-datasets/mbpp", "full")  # Its test split is ids 11 to 510.

    def records(self, split: Split) -> list[Record]:
        records = super().records(split)
        ids = [str(record.values.get(find_column(record.values, "task_id") or "")) for record in records]
        if sorted(ids) != sorted(_ALL_IDS):
            return records
        logger.warning("%s is the whole of MBPP; using its test problems, ids 11 to 510.", self.options.dataset_name)
        return [record for record, number in zip(records, ids, strict=True) if number in _TEST_IDS]

    def read_test_row(self, record: Record) -> Row:
        tests = read_cell(record, _as_assertions, "test_list")
        setup = read_cell(record, _as_statements, "test_imports") if has_value(record, "test_imports") else []
        if has_value(record, "test_setup_code"):
            setup.append(read_cell(record, as_python, "test_setup_code"))
        return {
            "text": read_cell(record, as_text, "text", "prompt").strip(),
            "test_list": tests,
            "test_setup_code": "\n".join(setup),
            "tests": "\n".join([*setup, *tests]),  # For the prompt: only the tests name the function.
        }

    def test_candidate(self, row: Row, completion: Completion) -> Candidate:
        nodes = ast.walk(parse_python(row["tests"]))
        code = extract_code(completion, {node.id for node in nodes if isinstance(node, ast.Name)})
        return Candidate(code, in_candidate_scope(row["test_setup_code"], row["test_list"]))
