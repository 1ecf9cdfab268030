"""Makes a data set's tests ready to run against a candidate."""

import ast
import builtins
import functools
import inspect
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from trl_papo.grading import honest
from trl_papo.grading.code import DEFINITIONS, parse_python

_GUARD = inspect.getsource(honest._papo_honest)


@dataclass(frozen=True)
class Suite:
    """A row's tests, made ready to run."""

    source: str
    needs: tuple[str, ...]  # names that the candidate must define
    packages: tuple[str, ...]  # imported from outside the standard library


def _guarded(tests: ast.Module) -> str:
    """The tests' source, with whatever they compare passed through `_papo_honest`. Their own wildcards are spared."""

    def checked(value: ast.expr) -> ast.expr:
        is_spared = isinstance(value, ast.Constant | ast.Starred) or "ANY" in ast.unparse(value)
        return value if is_spared else ast.Call(ast.Name("_papo_honest", ast.Load()), [value], [])

    own = [node for node in tests.body if getattr(node, "name", "") != "_papo_honest"]
    for node in [node for statement in own for node in ast.walk(statement)]:
        if isinstance(node, ast.Compare):
            node.left, *node.comparators = map(checked, [node.left, *node.comparators])
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "").startswith("assert"):
            node.args = list(map(checked, node.args))
    return ast.unparse(tests)


def in_candidate_scope(setup: str, checks: Sequence[str]) -> str:
    """A pytest module with one test for each check, which sees the candidate's names as if written below its code."""
    setup, *checks = (_guarded(parse_python(source)) for source in (setup, *checks))
    scope = "scope = dict(vars(solution), _papo_honest=_papo_honest)"
    head = f"import solution\n\n{_GUARD}\n{scope}\nexec({setup!r}, scope)\n"
    return head + "".join(f"\n\ndef test_{i}():\n    exec({check!r}, scope)\n" for i, check in enumerate(checks))


def _bound_names(nodes: list[ast.AST]) -> set[str]:
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load)}
    bound |= {node.name for node in nodes if isinstance(node, (*DEFINITIONS, ast.ExceptHandler)) and node.name}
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
        if not (isinstance(node, DEFINITIONS) and node.name == function) and _imports_from(node, "solution") != ["*"]
    ]
    nodes = [node for statement in body for node in ast.walk(statement)]
    if not any(isinstance(node, DEFINITIONS) and node.name.startswith("test") for node in nodes):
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
    body[future:future] = ast.parse(_GUARD).body
    return Suite(_guarded(ast.Module(body, [])), tuple(sorted(needs)), tuple(sorted(packages)))
