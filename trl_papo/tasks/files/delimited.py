"""CSV and TSV. The separator and the header's row are found together, from the first rows."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from trl_papo.errors import PapoError
from trl_papo.tasks.files.record import (
    MAX_ROW_CHARACTERS,
    TOO_LONG,
    Record,
    checked_record,
    distinct_names,
    excerpt,
    trim,
)

logger = logging.getLogger(__name__)

_SEPARATORS = ",;\t|"
_SAMPLE_ROWS = 50
_SAMPLE_CHARACTERS = 1_000_000
_MAX_TITLE_ROWS = 10
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)  # Excel's hint, on the first line
_KEPT_DIGITS = re.compile(r'="(\d+)"')  # how exports stop Excel from dropping leading zeros
_COLUMN_NAME = re.compile(r"(?=.*[^\W\d])[^;\t|?\n]{1,64}")


@dataclass(frozen=True)
class _Row:
    number: int  # as a spreadsheet shows it: empty rows count, and a cell of several lines counts once
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.strip()]


@dataclass(frozen=True)
class _Layout:
    separator: str
    titles: int  # the rows above the header, empty ones aside
    fit: int  # the sampled rows that are as wide as the header


def delimited_records(text: str, source: str, separator: str) -> list[Record]:
    """Every cell is a string. `separator` is the one that the file's ending suggests, and wins a tie."""
    separators = separator + _SEPARATORS.replace(separator, "")
    if declared := _DECLARED_SEPARATOR.match(text):
        separators, text = declared[1], text[declared.end() :]
    previous_limit = csv.field_size_limit(MAX_ROW_CHARACTERS)
    try:
        layout = _find_layout(text, separators)
        padded = _is_padded(_sample(text, layout.separator)[layout.titles :])
        rows = _rows(text, source, layout.separator, padded)
        for title in islice(rows, layout.titles):
            logger.warning("%s, row %d: skipped as a title: %s", source, title.number, excerpt(" ".join(title.filled)))
        return list(_records(rows, source, layout.separator))
    finally:
        csv.field_size_limit(previous_limit)


def _records(rows: Iterator[_Row], source: str, separator: str) -> Iterator[Record]:
    if (header := next(rows, None)) is None:
        return
    titles = [trim(cell) for cell in header.cells]
    while titles and not titles[-1]:
        titles.pop()
    # pandas writes its index under an empty name.
    labels = [title or f"column {index}" for index, title in enumerate(titles, start=1)]
    names = distinct_names(labels, f"{source}, row {header.number}")
    width = len(names)
    for row in rows:
        where = f"{source}, row {row.number}"
        if len(row.cells) < width:
            raise PapoError(
                f"{where}: {len(row.cells)} cell(s), but the header in row {header.number} has {width}: "
                f"{excerpt(row.cells)}. Complete the row or remove it."
            )
        if extra := [cell for cell in row.cells[width:] if cell.strip()]:
            raise PapoError(
                f"{where}: the cell {excerpt(extra[0])} lies past the {width} column(s) of the header in row "
                f"{header.number}. Put double quotes around a cell that holds {separator!r}, or name the column."
            )
        cells = row.cells[:width]
        if width > 1 and [trim(cell) for cell in cells] == titles:
            logger.warning("%s: skipped, because it repeats the header.", where)
            continue
        cells = [kept[1] if (kept := _KEPT_DIGITS.fullmatch(cell)) else cell for cell in cells]
        yield checked_record(dict(zip(names, cells, strict=True)), where)


def _rows(text: str, source: str, separator: str, padded: bool = False, strict: bool = True) -> Iterator[_Row]:
    """The rows that hold anything. Strict quoting stops a stray quote from swallowing the rows after it."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=padded, strict=strict)
    number = 0
    try:
        for number, cells in enumerate(reader, start=1):
            if (row := _Row(number, cells)).filled:
                yield row
    except csv.Error as error:
        quoting = f"a double quote is out of place ({error}). Quote the whole cell, and double each quote inside it."
        raise PapoError(f"{source}, row {number + 1}: {TOO_LONG if 'field limit' in str(error) else quoting}") from None


def _sample(text: str, separator: str) -> list[_Row]:
    rows = _rows(text[:_SAMPLE_CHARACTERS], "", separator, strict=False)
    return list(islice(rows, _SAMPLE_ROWS))


def _find_layout(text: str, separators: str) -> _Layout:
    """The table of two or more columns that fits the most rows or, failing that, a single column."""
    samples = {separator: _sample(text, separator) for separator in separators}
    tables = [layout for separator, rows in samples.items() for layout in _tables(rows, separator)]
    columns = [_Layout(separator, 0, -sum(len(row.filled) > 1 for row in rows)) for separator, rows in samples.items()]
    return max(tables or columns, key=lambda layout: (layout.fit, -layout.titles))


def _tables(rows: list[_Row], separator: str) -> Iterator[_Layout]:
    """Each reading of `rows` as title rows, then a header of two or more cells, then data."""
    for titles, header in enumerate(rows[: _MAX_TITLE_ROWS + 1]):
        named = max(index for index, cell in enumerate(header.cells, start=1) if cell.strip())
        if named < 2:
            continue
        body = rows[titles:]
        fit = sum(len(row.cells) >= named and not "".join(row.cells[named:]).strip() for row in body)
        if not titles:
            yield _Layout(separator, 0, fit)
        elif _is_header(header) and fit > max(1, len(body) / 2) and _are_titles(rows[:titles], header):
            yield _Layout(separator, titles, fit)


def _is_header(row: _Row) -> bool:
    return all(_COLUMN_NAME.fullmatch(cell.strip()) and len(cell.split()) <= 5 for cell in row.filled)


def _are_titles(above: list[_Row], header: _Row) -> bool:
    """A title fills one cell. Notes such as "Exported,May" fill more, and need an empty row below them."""
    set_apart = header.number - above[-1].number > 1
    return all(len(row.filled) == 1 or (set_apart and not _spans(row, header)) for row in above)


def _spans(row: _Row, header: _Row) -> bool:
    return len(row.filled) >= len(header.filled) and _is_header(row)


def _is_padded(rows: list[_Row]) -> bool:
    """Whether the file was typed with a space after every separator."""
    seconds = [row.cells[1] for row in rows if len(row.cells) > 1 and row.cells[1]]
    return bool(seconds) and all(cell.startswith(" ") for cell in seconds)
