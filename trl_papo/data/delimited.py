"""CSV and TSV: rows become records, and a row that does not fit the header is refused."""

import csv
import logging
import re
from collections.abc import Iterator
from itertools import islice

from trl_papo.data.faults import attempt
from trl_papo.data.layout import Layout, Line, find_layout, is_padded, sample_rows, split_rows
from trl_papo.data.record import (
    MAX_ROW_CHARACTERS,
    Record,
    checked_record,
    distinct_names,
    excerpt,
    trim,
)
from trl_papo.errors import PapoError

logger = logging.getLogger(__name__)

_SEPARATORS = ",;\t|"
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)  # Excel's hint, on the first line
_KEPT_DIGITS = re.compile(r'="(\d+)"')  # how exports stop Excel from dropping leading zeros
_TOTALS = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_POINTED = re.compile(r"[+-]?\d*\.\d+")
_THOUSANDS_POINT = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def delimited_records(text: str, source: str, separator: str) -> list[Record | PapoError]:
    """Every cell is a string. `separator` is the one that the file's ending suggests, and wins a tie."""
    separators = separator + _SEPARATORS.replace(separator, "")
    if declared := _DECLARED_SEPARATOR.match(text):
        separators, text = declared[1], text[declared.end() :]
    previous_limit = csv.field_size_limit(MAX_ROW_CHARACTERS)
    try:
        layout = find_layout(text, separators)
        padded = is_padded(sample_rows(text, layout.separator)[layout.titles :])
        return table_records(split_rows(text, source, layout.separator, padded), source, layout)
    finally:
        csv.field_size_limit(previous_limit)


def table_records(rows: Iterator[Line], source: str, layout: Layout) -> list[Record | PapoError]:
    """Pass over the titles, and name each row's cells by the header."""
    for title in islice(rows, layout.titles):
        logger.warning("%s, row %d: skipped as a title: %s", source, title.number, excerpt(" ".join(title.filled)))
    outcomes = list(_records(rows, source, layout.separator))
    if records := [each for each in outcomes if isinstance(each, Record)]:
        _refuse_totals(records[-1])
        if layout.separator == ";":
            _refuse_thousands_points(records)
    return outcomes


def _refuse_totals(last: Record) -> None:
    label = next(cell.strip() for cell in last.values.values() if cell.strip())
    if _TOTALS.fullmatch(label):
        raise PapoError(f"{last.where} starts with {label!r}, so it looks like a row of totals; remove it.")


def _refuse_thousands_points(records: list[Record]) -> None:
    """Spreadsheets save with semicolons where the comma is the decimal mark, and there 1.250 is 1250."""
    for name in records[0].values:
        pointed = [record for record in records if _POINTED.fullmatch(record.values[name].strip())]
        if pointed and all(_THOUSANDS_POINT.fullmatch(record.values[name].strip()) for record in pointed):
            raise PapoError(
                f"{pointed[0].where}: {name}={pointed[0].values[name]!r} is ambiguous in a file with semicolons, where "
                "the point may separate thousands. Remove such points or, if they are decimal, separate with commas."
            )


def _records(rows: Iterator[Line], source: str, separator: str) -> Iterator[Record | PapoError]:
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
        cells = row.cells[:width]
        if len(cells) < width:
            yield PapoError(
                f"{where}: {len(row.cells)} cell(s), but the header in row {header.number} has {width}: "
                f"{excerpt(row.cells)}. Complete the row or remove it."
            )
        elif extra := [cell for cell in row.cells[width:] if cell.strip()]:
            yield PapoError(
                f"{where}: the cell {excerpt(extra[0])} lies past the {width} column(s) of the header in row "
                f"{header.number}. Put double quotes around a cell that holds {separator!r}, or name the column."
            )
        elif width > 1 and [trim(cell) for cell in cells] == titles:
            logger.warning("%s: skipped, because it repeats the header.", where)
        else:
            cells = [kept[1] if (kept := _KEPT_DIGITS.fullmatch(cell)) else cell for cell in cells]
            yield attempt(checked_record, dict(zip(names, cells, strict=True)), where)
