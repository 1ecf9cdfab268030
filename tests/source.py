"""The package's own source, for tests that hold all of it to a rule."""

import ast
from functools import cache
from pathlib import Path

import trl_papo

PACKAGE = Path(trl_papo.__file__).parent


@cache
def nodes() -> list[tuple[str, ast.AST]]:
    """Return every node of every module, each with its file's path within the package."""
    trees = {file.relative_to(PACKAGE).as_posix(): ast.parse(file.read_bytes()) for file in PACKAGE.rglob("*.py")}
    return [(file, node) for file, tree in sorted(trees.items()) for node in ast.walk(tree)]
