"""Keeps users' and models' text from acting on a terminal."""

import argparse
import re
from typing import NoReturn

# Control codes other than tab and line feed, bidirectional overrides, and lone surrogates.
_ACTIVE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out every character that a terminal would obey instead of showing."""
    return _ACTIVE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def one_line(name: str) -> str:
    """Spell out a name's line feeds and tabs too, so that it stays in its place in a table or a heading."""
    return printable(name).replace("\n", "\\n").replace("\t", "\\t")


class Parser(argparse.ArgumentParser):
    """This is argparse's parser, whose errors would repeat a file's name as it was given."""

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def aligned(rows: list[list[str]], left: int) -> str:
    """A table whose first `left` columns are flush left, and the rest flush right."""
    rows = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        [cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(row)] for row in rows
    )
    return "\n".join("  ".join(line).rstrip() for line in lines)
