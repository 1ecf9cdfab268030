"""An Excel sheet, read as the CSV file that it would be saved as."""

import csv
import datetime
import io
import logging
import re
import warnings
import zipfile
from collections import defaultdict
from decimal import Decimal
from typing import TYPE_CHECKING

from trl_papo.data.packed import check_growth
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.terminal import printable

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

logger = logging.getLogger(__name__)

_MOMENTS = (datetime.date, datetime.time, datetime.timedelta)
Grid = list[list["ReadOnlyCell"]]


def sheet_as_csv(data: bytes, source: str, sheet: str | None) -> str:
    """Row for row, so that messages count rows as Excel does. With no `sheet`, the first that holds a table."""
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_growth(len(data), size, source)
        name, grid = _chosen_sheet(data, source, sheet)
        _refuse_uncomputed(grid, _grids(data, computed=False)[name], source)
    except PapoError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise PapoError(f"{source} cannot be read as an Excel workbook ({error}); save it again as .xlsx.") from None
    _refuse_stray_dates(grid, source)
    width = max((cell.column for row in grid for cell in row if cell.value is not None), default=0)
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows([*map(_text, row[:width]), *[""] * (width - len(row))] for row in grid)
    return "sep=,\n" + text.getvalue().replace("\r\n", "\n")


def _grids(data: bytes, computed: bool) -> dict[str, Grid]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        grids = {}
        for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut the sheet short
            grids[sheet.title] = [list(row) for row in sheet.iter_rows()]
    return grids


def _chosen_sheet(data: bytes, source: str, wanted: str | None) -> tuple[str, Grid]:
    grids = _grids(data, computed=True)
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
    return (name := wanted or filled[0]), grids[name]


def _refuse_uncomputed(values: Grid, formulas: Grid, source: str) -> None:
    """A script that writes a formula stores no result. One whose result is empty text has the type "str"."""
    for number, (computed, written) in enumerate(zip(values, formulas, strict=True), start=1):
        for place, cell in enumerate(written):
            if cell.data_type == "f" and (own := computed[place]).value is None and own.data_type != "str":
                raise PapoError(
                    f"{source}, row {number}: the formula in {cell.coordinate} has no stored result. Open the file in "
                    "a spreadsheet program, and save it."
                )


def _refuse_stray_dates(grid: Grid, source: str) -> None:
    """Excel turns 3/4 into the fourth of March. Below its title and header, a true column of dates has nothing else."""
    columns = defaultdict(list)
    for row in grid:
        filled = [cell for cell in row if cell.value is not None]
        for cell in filled if len(filled) > 1 else ():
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
    return "" if value is None else str(value).replace("_x000D_", "")
