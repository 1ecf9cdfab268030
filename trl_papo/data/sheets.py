"""An Excel sheet, read as the CSV file that it would be saved as."""

import datetime
import io
import logging
import re
import sys
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain
from typing import TYPE_CHECKING

from trl_papo.data.budget import ROW, VALUE, Budget
from trl_papo.data.delimited import table_records
from trl_papo.data.layout import MAX_TITLE_ROWS, SAMPLE_ROWS, Line, best_layout
from trl_papo.data.packed import Content, check_growth
from trl_papo.data.record import Record, Row
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.terminal import printable

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

logger = logging.getLogger(__name__)

_MOMENTS = (datetime.date, datetime.time, datetime.timedelta)
# XML is slow to parse. Spreadsheet programs write up to about two tags a stored byte; those past four weigh far more.
_TAGS_PER_BYTE, _EXCESS_TAG = 4, 1000
_UNCOMPUTED = "f"  # the type of a cell whose formula has no stored result

Grid = list[list["ReadOnlyCell"]]  # only the cells that hold something, so that a far one costs what a near one does


def sheet_records(content: Content, sheet: str | None, budget: Budget) -> list[Record | PapoError]:
    """Read a sheet, with its rows counted as Excel does. With no `sheet`, it is the first that holds a table."""
    source = content.path
    try:
        budget.charge(_markup_weight(content), source)
        grid = _chosen_sheet(content.data, source, sheet)
        _refuse_uncomputed(grid, source)
        _refuse_stray_dates(grid, source)
        lines = _lines(grid, source, budget)
    except (PapoError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise PapoError(f"{source} cannot be read as an Excel workbook ({error}); save it again as .xlsx.") from None
    return table_records(iter(lines), source, best_layout({",": lines[:SAMPLE_ROWS]}))


def _markup_weight(content: Content) -> int:
    archive = zipfile.ZipFile(io.BytesIO(content.data))
    size = sum(member.file_size for member in archive.infolist())
    check_growth(content.stored, size, content.path)
    tags = sum(archive.read(member).count(b"<") for member in archive.infolist())
    return size + _EXCESS_TAG * max(0, tags - _TAGS_PER_BYTE * content.stored)


def _lines(grid: Grid, source: str, budget: Budget) -> list[Line]:
    """Give the rows that hold any text. Each is as wide as a header could be, or as its own last text if further."""
    rows = []
    for row in grid:
        texts = {}
        for cell in row:
            texts[cell.column] = text = _text(cell)
            budget.charge(sys.getsizeof(text), source)  # a shared string counts in every cell that shows it
        if last := max((column for column, text in texts.items() if text.strip()), default=0):
            rows.append((row[0].row, last, texts))
    width = max((last for _, last, _ in rows[: MAX_TITLE_ROWS + 1]), default=0)
    number, furthest, _ = max(rows, key=lambda row: row[1], default=(0, 0, {}))
    advice = f"Row {number} has a cell in column {furthest:,}; delete stray cells, or save the sheet as CSV."
    budget.charge(sum(ROW + VALUE * max(width, last) for _, last, _ in rows), source, advice)
    return [Line(n, [texts.get(column + 1, "") for column in range(max(width, last))]) for n, last, texts in rows]


def _grids(data: bytes) -> dict[str, Grid]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        return {sheet.title: list(filter(None, _stored_rows(sheet))) for sheet in sheets}


def _stored_rows(sheet: "ReadOnlyWorksheet") -> Iterator[list["ReadOnlyCell"]]:
    """Use openpyxl's parser itself, because its public methods make up every cell between those that are stored."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: "Element") -> Row:
            cell = super().parse_cell(element)
            # A script that writes a formula stores no result. One whose result is empty text has the type "str".
            if cell["value"] is None and cell["data_type"] != "str" and element.find(FORMULA_TAG) is not None:
                cell["data_type"] = _UNCOMPUTED
            return cell

    book = sheet.parent
    with sheet._get_source() as xml:
        parser = Parser(xml, sheet._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats)
        for _, cells in parser.parse():
            yield [ReadOnlyCell(sheet, **c) for c in cells if c["value"] is not None or c["data_type"] == _UNCOMPUTED]


def _chosen_sheet(data: bytes, source: str, wanted: str | None) -> Grid:
    grids = _grids(data)
    if wanted is not None and wanted not in grids:
        raise PapoError(f"{source} has no sheet {wanted!r}, which dataset_config names.{did_you_mean(wanted, grids)}")
    widths = {
        name: max((sum(c.value is not None for c in row) for row in grid), default=0) for name, grid in grids.items()
    }
    # A cover sheet has one column, so any table goes before it.
    filled = sorted(filter(widths.get, grids), key=lambda name: widths[name] == 1) or list(grids)
    if wanted is None and len(filled) > 1:
        others = printable(", ".join(filled[1:]))
        logger.warning("%s: reading the sheet %r, and not %s. Choose with --dataset_config.", source, filled[0], others)
    return grids[wanted or filled[0]]


def _refuse_uncomputed(grid: Grid, source: str) -> None:
    for cell in chain.from_iterable(grid):
        if cell.data_type == _UNCOMPUTED:
            raise PapoError(
                f"{source}, row {cell.row}: the formula in {cell.coordinate} has no stored result. Open the file in a "
                "spreadsheet program, and save it."
            )


def _refuse_stray_dates(grid: Grid, source: str) -> None:
    """Excel turns 3/4 into the fourth of March. Below its title and header, a true column of dates has nothing else."""
    columns = defaultdict(list)
    for row in grid:
        for cell in row if len(row) > 1 else ():
            columns[cell.column].append(cell)
    for _, *cells in columns.values():
        dates = [cell for cell in cells if isinstance(cell.value, _MOMENTS)]
        if 0 < len(dates) < len(cells):
            raise PapoError(
                f"{source}, row {dates[0].row}: {dates[0].coordinate} holds the date or time {_text(dates[0])}, and "
                "other cells of its column do not. Excel makes one of 3/4 or 2:1; format the column as text, and type "
                "the value again."
            )


def _text(cell: "ReadOnlyCell") -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        digits = f"{Decimal(f'{value:.15g}' if isinstance(value, float) else value):f}"  # Excel keeps 15
        return digits.zfill(len(cell.number_format)) if re.fullmatch("0+", cell.number_format or "") else digits
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return str(value).replace("_x000D_", "").replace("\r\n", "\n")
