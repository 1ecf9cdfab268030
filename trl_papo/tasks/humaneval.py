"""HumanEval: complete a function from its signature and docstring. For evaluation only."""

import ast
import re

from trl_papo.data import Record
from trl_papo.data.cells import as_text, read_cell
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.grading.code import extract_code, parse_python
from trl_papo.grading.replies import Completion
from trl_papo.grading.sandbox.runner import Candidate
from trl_papo.grading.suites import in_candidate_scope
from trl_papo.tasks.code_task import REPLY_FORMAT, CodeBenchmark, as_python
from trl_papo.tasks.sources import HubSource

_FUTURE_IMPORT = re.compile(r"^from __future__ import .*$", re.MULTILINE)


def _defines(source: str, name: str) -> bool:
    return any(isinstance(node, ast.FunctionDef) and node.name == name for node in parse_python(source).body)


def _as_check(value: object) -> str:
    if not _defines(source := as_text(value), "check"):
        raise ValueError("it must define check(candidate)")
    return source


class HumanEval(CodeBenchmark):
    name = "humaneval"
    template = "Complete this Python function.\n\n```python\n{prompt}\n```\n\n" + REPLY_FORMAT
    test_source = HubSource("openai/openai_humaneval")

    def read_test_row(self, record: Record) -> Row:
        prompt = read_cell(record, as_python, "prompt").strip("\n")
        entry_point = read_cell(record, as_text, "entry_point").strip()
        if not _defines(prompt, entry_point):
            raise PapoError(
                f"{record.where}: 'prompt' does not define entry_point={entry_point!r}; correct one of them."
            )
        return {"prompt": prompt, "test": read_cell(record, _as_check, "test"), "entry_point": entry_point}

    def test_candidate(self, row: Row, completion: Completion) -> Candidate:
        code = extract_code(completion, [row["entry_point"]])
        if code:
            # The prompt brings its imports and helpers. A body continues it, and a whole function replaces its stub.
            code = "\n".join([*_FUTURE_IMPORT.findall(code), row["prompt"], _FUTURE_IMPORT.sub("", code)])
        return Candidate(code, in_candidate_scope(row["test"], [f"check({row['entry_point']})"]))
