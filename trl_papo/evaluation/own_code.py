"""Finds the user's own source files that a task and its rewards come from."""

import ast
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from trl_papo.dotted import names_a_file

_PACKAGE = Path(__file__).resolve().parents[1]


def own_sources(names: Iterable[str | None]) -> list[bytes]:
    """Read the files that the names point to, and those beside them that they import. Built-in names have none."""
    waiting, sources = [file for name in names if name and (file := _file_of(name))], dict[Path, bytes]()
    while waiting:
        if (file := waiting.pop().resolve()) not in sources and file.is_file() and not file.is_relative_to(_PACKAGE):
            sources[file] = file.read_bytes()
            waiting += _neighbours(file, sources[file])
    return sorted(sources.values())


def _file_of(name: str) -> Path | None:
    if names_a_file(name):
        return Path(name.rpartition(".py")[0] + ".py").expanduser()
    file = getattr(sys.modules.get(name.replace(":", ".").rpartition(".")[0]), "__file__", None)
    return Path(file) if file else None


def _neighbours(file: Path, source: bytes) -> Iterator[Path]:
    """Yield the places near a file where each of its imports could be."""
    package = [folder for folder in file.parents if (folder / "__init__.py").is_file()]
    roots = [file.parent, *(folder.parent for folder in package[-1:])]
    with suppress(SyntaxError, ValueError):  # a compiled module has no source
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module, level = getattr(node, "module", None) or "", getattr(node, "level", 0)
                for root in file.parents[level - 1 : level] if level else roots:
                    for name in (module, *(f"{module}.{alias.name}" for alias in node.names)):
                        place = root.joinpath(*name.split("."))
                        yield from (Path(f"{place}.py"), place / "__init__.py")
