"""KodCode: programming questions with pytest modules, for training."""

import logging
import re
from importlib.machinery import PathFinder

from trl_papo.data import Record
from trl_papo.data.cells import as_list, as_text, has_value, read_cell
from trl_papo.data.record import Row
from trl_papo.grading.code import extract_code
from trl_papo.grading.replies import Completion
from trl_papo.grading.sandbox.bubblewrap import site_packages
from trl_papo.grading.sandbox.runner import Candidate
from trl_papo.grading.suites import Suite, prepare_tests
from trl_papo.tasks.code_task import REPLY_FORMAT, CodeTask
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.sources import HubSource

logger = logging.getLogger(__name__)

_DECLARED = re.compile(r"\b(?:def|class) +(\w+)")


def _as_declarations(value: object) -> list[str]:
    found = [entry.get("function_declaration") if isinstance(entry, dict) else None for entry in as_list(value)]
    if not all(isinstance(declaration, str) for declaration in found):
        raise ValueError("each entry must have a function_declaration")
    return [str(declaration).strip() for declaration in found]


def _declared_name(declaration: str) -> str | None:
    match = _DECLARED.search(declaration)
    return match[1] if match else None


class KodCode(CodeTask):
    name = "kodcode"
    template = "{question}\n\nWrite it in Python, to this interface:\n\n{function_declaration}\n\n" + REPLY_FORMAT
    train_source = HubSource("KodCode/KodCode-Light-RL-10K")

    def __init__(self, options: TaskOptions | None = None) -> None:
        super().__init__(options)
        self._checked_packages: set[str] = set()

    def read_row(self, record: Record) -> Row:
        declarations = []
        if has_value(record, "function_declaration"):
            declarations = [read_cell(record, as_text, "function_declaration")]
        elif has_value(record, "test_info"):
            declarations = read_cell(record, _as_declarations, "test_info")
        function = _declared_name(declarations[0]) if declarations else None
        suite = read_cell(record, lambda value: prepare_tests(as_text(value), function), "test")
        self._warn_of_missing_packages(suite, record)

        # A model cannot guess a name, so the prompt gives every one that the tests need.
        shown = declarations[:1] + [line for line in declarations[1:] if _declared_name(line) in suite.needs]
        if unnamed := [name for name in suite.needs if name not in re.findall(r"\w+", " ".join(shown))]:
            shown.append(f"# The tests use: {', '.join(unnamed)}")
        return {
            "question": read_cell(record, as_text, "question").strip(),
            "test": read_cell(record, as_text, "test"),
            "function_declaration": "\n".join(shown),
        }

    def candidate(self, row: Row, completion: Completion) -> Candidate:
        suite = prepare_tests(row["test"], _declared_name(row["function_declaration"]))
        code = extract_code(completion, suite.needs)
        # Stray words can be valid Python, and a test that expects an exception would take their NameError.
        attempted = not suite.needs or any(name in code for name in suite.needs)
        return Candidate(code if attempted else "", suite.source)

    def _warn_of_missing_packages(self, suite: Suite, record: Record) -> None:
        for package in set(suite.packages) - self._checked_packages:
            self._checked_packages.add(package)
            if not self.options.code_executor and PathFinder.find_spec(package, site_packages()) is None:
                logger.warning(
                    "%s: the tests import %r, which is not installed, so they fail for every answer, as do other "
                    "rows' that import it. Install it or remove those rows.",
                    record.where,
                    package,
                )
