"""Makes a data set's pytest module ready to run against a candidate."""

import ast
import builtins
import functools
import sys
from dataclasses import dataclass

from trl_papo.grading.code import parse_python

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
