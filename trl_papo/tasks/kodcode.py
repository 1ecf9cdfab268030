"""KodCode: programming questions with pytest modules, for training."""

import ast
import builtins
import functools
import logging
import re
import sys
from dataclasses import dataclass
from importlib.machinery import PathFinder
from typing import Any

from trl_papo.tasks.base import Row
from trl_papo.tasks.code_task import REPLY_FORMAT, CodeTask, as_list, extract_code, has_value, parse_python
from trl_papo.tasks.columns import as_text, read_cell
from trl_papo.tasks.files import Record
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.replies import Completion
from trl_papo.tasks.sandbox.bubblewrap import site_packages
from trl_papo.tasks.sandbox.runner import Candidate
from trl_papo.tasks.sources import HubSource

logger = logging.getLogger(__name__)

_DECLARED = re.compile(r"\b(?:def|class) +(\w+)")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


@dataclass(frozen=True)
class Suite:
    """A row's tests, made ready to run."""

    source: str
    needs: tuple[str, ...]  # names that the candidate must define
    packages: tuple[str, ...]  # imported from outside the standard library


def _bound_names(nodes: list[ast.AST]) -> set[str]:
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load)}
    bound |= {node.name for node in nodes if isinstance(node, (*_DEFINITIONS, ast.ExceptHandler)) and node.name}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return bound | {(node.asname or node.name).partition(".")[0] for node in nodes if isinstance(node, ast.alias)}


def _imports_from(node: ast.AST, module: str) -> list[str]:
    return [alias.name for alias in node.names] if isinstance(node, ast.ImportFrom) and node.module == module else []


@functools.lru_cache(maxsize=1024)
def prepare_tests(test: str, function: str | None) -> Suite:
    """Supply what the tests use and never import. `function` is the one that the question asks for."""
    # A copy of the answer inside the tests would pass for every candidate, and `import *` would let a candidate
    # replace the built-in functions that the tests rely on.
    body = [
        node
        for node in parse_python(test).body
        if not (isinstance(node, _DEFINITIONS) and node.name == function) and _imports_from(node, "solution") != ["*"]
    ]
    nodes = [node for statement in body for node in ast.walk(statement)]
    if not any(isinstance(node, _DEFINITIONS) and node.name.startswith("test") for node in nodes):
        raise ValueError("it must be a pytest module with at least one test function")

    used = {node.id for node in nodes if isinstance(node, ast.Name)}
    free = used - _bound_names(nodes) - {*dir(builtins), "__file__"}
    dotted = {node.value.id for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name)}
    modules = free & dotted & {*sys.stdlib_module_names, "pytest", "solution"}
    supplied = sorted((free - modules) | (used & {function or ""}))
    imports = "".join(f"import {module}\n" for module in sorted({*modules, "solution"}))
    imports += f"globals().update({{name: value for name, value in vars(solution).items() if name in {supplied!r}}})"
    future = sum(bool(_imports_from(node, "__future__")) for node in body)
    body.sort(key=lambda node: not _imports_from(node, "__future__"))
    body[future:future] = ast.parse(imports).body

    needs = {*supplied, *(name for node in nodes for name in _imports_from(node, "solution"))} - {"*"}
    imported = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module}
    packages = {name.partition(".")[0] for name in imported} - {*sys.stdlib_module_names, "solution"}
    return Suite(ast.unparse(ast.Module(body, [])), tuple(sorted(needs)), tuple(sorted(packages)))


def _as_declarations(value: Any) -> list[str]:
    entries = as_list(value)
    if not all(isinstance(entry, dict) and isinstance(entry.get("function_declaration"), str) for entry in entries):
        raise ValueError("each entry must have a function_declaration")
    return [entry["function_declaration"].strip() for entry in entries]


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
