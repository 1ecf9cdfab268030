"""Splits delimited text into rows, and finds its separator and its header together, from the first rows."""

import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

from trl_papo.data.record import (
    TOO_LONG,
)
from trl_papo.errors import PapoError

SAMPLE_ROWS = 50
_SAMPLE_CHARACTERS = 1_000_000
MAX_TITLE_ROWS = 10
_COLUMN_NAME = re.compile(r"(?=.*[^\W\d])[^;\t|?\n]{1,64}")


@dataclass(frozen=True)
class Line:
    number: int  # as a spreadsheet shows it: empty rows count, and a cell of several lines counts once
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


@dataclass(frozen=True)
class Layout:
    separator: str
    titles: int  # the rows above the header, empty ones aside
    fit: int  # the sampled rows that are as wide as the header
    width: int = 1


def split_rows(text: str, source: str, separator: str, padded: bool = False, strict: bool = True) -> Iterator[Line]:
    """The rows that hold anything. Strict quoting stops a stray quote from swallowing the rows after it."""
    lines = (line[0] for line in re.finditer(r".+\n?|\n", text))  # StringIO would copy it at four bytes a character
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=padded, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, start=1):
            if (row := Line(number, cells)).filled:
                yield row
    except csv.Error as error:
        quoting = f"a double quote is out of place ({error}). Quote the whole cell, and double each quote inside it."
        raise PapoError(f"{source}, row {number + 1}: {TOO_LONG if 'field limit' in str(error) else quoting}") from None


def sample_rows(text: str, separator: str) -> list[Line]:
    rows = split_rows(text[:_SAMPLE_CHARACTERS], "", separator, strict=False)
    return list(islice(rows, SAMPLE_ROWS))


def find_layout(text: str, separators: str) -> Layout:
    return best_layout({separator: sample_rows(text, separator) for separator in separators})


def best_layout(samples: Mapping[str, list[Line]]) -> Layout:
    """Choose the table of two or more columns that fits the most rows or, failing that, a single column.

    `samples` has the first rows, as each separator splits them.
    """
    tables = [layout for separator, rows in samples.items() for layout in _tables(rows, separator)]
    # Under a wrong separator a quoted cell falls into lines, which could outnumber the real rows.
    tables = [table for table in tables if table.titles + table.fit == len(samples[table.separator])] or tables
    columns = [
        Layout(separator, _column_titles(rows), -sum(len(row.filled) > 1 for row in rows))
        for separator, rows in samples.items()
    ]
    return max(tables or columns, key=lambda layout: (layout.fit, layout.width, -layout.titles))


def _tables(rows: list[Line], separator: str) -> Iterator[Layout]:
    """Each reading of `rows` as title rows, then a header of two or more cells, then data."""
    for titles, header in enumerate(rows[: MAX_TITLE_ROWS + 1]):
        named = max(index for index, cell in enumerate(header.cells, start=1) if cell.strip())
        if named < 2:
            continue
        body = rows[titles:]
        fit = sum(len(row.cells) >= named and not "".join(row.cells[named:]).strip() for row in body)
        if not titles:
            yield Layout(separator, 0, fit, named)
        elif _is_header(header) and _are_titles(rows[:titles], header):
            # A single column of sentences has a space after each comma, and commas in only some of its rows.
            needed = len(body) if header.cells[1].startswith(" ") else len(body) // 2 + 1
            if fit >= max(2, needed):
                yield Layout(separator, titles, fit, named)


def _column_titles(rows: list[Line]) -> int:
    """Over a single column, a title is a phrase with an empty row below it, and then a one-word header."""
    if len(rows) < 3 or rows[1].number == rows[0].number + 1:
        return 0
    return int(" " in rows[0].cells[0].strip() and rows[1].cells[0].strip().isidentifier())


def _is_header(row: Line) -> bool:
    return all(_COLUMN_NAME.fullmatch(cell.strip()) and len(cell.split()) <= 5 for cell in row.filled)


def _are_titles(above: list[Line], header: Line) -> bool:
    """A title fills one cell. Notes such as "Exported,May" fill more, and need an empty row below them."""
    if sum(cell.count('"') for row in above for cell in row.cells) % 2:
        return False  # `header` is a line inside a quoted cell, seen with the wrong separator
    set_apart = header.number - above[-1].number > 1
    return all(len(row.filled) == 1 or (set_apart and not _spans(row, header)) for row in above)


def _spans(row: Line, header: Line) -> bool:
    return len(row.filled) >= len(header.filled) and _is_header(row)


def is_padded(rows: list[Line]) -> bool:
    """Whether the file was typed with a space after every separator."""
    seconds = [row.cells[1] for row in rows if len(row.cells) > 1 and row.cells[1]]
    return bool(seconds) and all(cell.startswith(" ") for cell in seconds)
