"""Runs the tests in the candidate's own process. Loaded inside the sandbox, where trl_papo cannot be imported."""

import ast
import contextlib
import importlib
import os
from collections.abc import Callable
from pathlib import Path

Report = Callable[[str], object]

_PYTEST_FLAGS = ["-q", "--tb=no", "--assert=plain", "--capture=no", "--noconftest", "--rootdir=.", "-c", os.devnull]
_PYTEST_HOOKS = ("setup", "teardown", "pytest_", "pytestmark")


def run_tests(code: str, tests: str, send: Report) -> None:
    """Report `total N`, then `passed I` as each test passes. A test with no such line has failed."""
    Path("solution.py").write_text(code, encoding="utf-8")
    Path("test_solution.py").write_text(tests, encoding="utf-8")
    tree = ast.parse(tests)
    names = plain_tests(tree)
    importlib.import_module("solution")  # A candidate that fails here never pays for importing pytest.
    if names is None:
        _run_with_pytest(tree, send)
        return
    module = importlib.import_module("test_solution")
    send(f"total {len(names)}")
    for index, name in enumerate(names):
        with contextlib.suppress(BaseException):  # SystemExit and pytest's skip and exit are failures too.
            getattr(module, name)()
            send(f"passed {index}")


def plain_tests(tree: ast.Module) -> list[str] | None:
    """The tests' names if pytest would do no more than call each in turn, else None. Starting pytest is slow."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef | ast.AsyncFunctionDef | ast.Yield | ast.YieldFrom):
            return None
        if isinstance(node, ast.Name) and node.id.lower().startswith(_PYTEST_HOOKS):
            return None
        if isinstance(node, ast.FunctionDef):
            if node.decorator_list or node.name.lower().startswith(_PYTEST_HOOKS):
                return None
            if node.name.startswith("test"):
                if node not in tree.body or ast.unparse(node.args):
                    return None
                names.append(node.name)
    return list(dict.fromkeys(names))


def _run_with_pytest(tree: ast.Module, send: Report) -> None:
    import pytest

    kinds = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
    own = {node.name for node in ast.walk(tree) if isinstance(node, kinds)}
    indices: dict[str, int] = {}
    spoiled: set[str] = set()
    called: set[str] = set()

    class Recorder:
        def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
            # An import from `solution` can bring in tests that the candidate wrote for itself.
            items[:] = [item for item in items if item.nodeid.split("::")[1].split("[")[0] in own]
            indices.update((item.nodeid, index) for index, item in enumerate(items))
            send(f"total {len(items)}")

        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            if not report.passed:
                spoiled.add(report.nodeid)
            if report.when == "call":
                called.add(report.nodeid)
            if report.when == "teardown" and report.nodeid in called and report.nodeid not in spoiled:
                send(f"passed {indices[report.nodeid]}")

    pytest.main([*_PYTEST_FLAGS, "-p", "no:cacheprovider", "test_solution.py"], plugins=[Recorder()])
