import datetime
import io
import zipfile

import openpyxl
import pytest

from trl_papo.data import budget
from trl_papo.errors import PapoError


def workbook(*rows, formats=(), **other_sheets):
    book = openpyxl.Workbook()
    for name, lines in {"Sheet": rows, **other_sheets}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    for cell, number_format in formats:
        book.active[cell].number_format = number_format
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_a_sheet_reads_as_its_csv_file_does(read):
    day = datetime.datetime(2026, 3, 4)
    rows = [["Problems, May"], [], ["prompt", "answer", "zip", "day"], [' a, "b"\nc', 18.0, 501, day], []]
    rows += [["d", 0.1 + 0.2, "00501", day], ["e", 1e-7, None, day]]
    assert read("rows.xlsx", workbook(*rows, formats=[("C4", "00000"), ("Z9", "0.0")])) == [
        {"prompt": ' a, "b"\nc', "answer": "18", "zip": "00501", "day": "2026-03-04"},
        {"prompt": "d", "answer": "0.3", "zip": "00501", "day": "2026-03-04"},
        {"prompt": "e", "answer": "0.0000001", "zip": "", "day": "2026-03-04"},
    ]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (datetime.date(2026, 3, 4), "row 3: B3 holds the date"),
        ("=1+1", "row 3: the formula in B3 has no"),
    ],
)
def test_a_cell_that_does_not_hold_what_was_typed_is_refused(read, cell, message):
    with pytest.raises(PapoError, match=message):
        read("rows.xlsx", workbook(["prompt", "answer"], ["a", 1], ["b", cell]))


def test_of_several_sheets_the_first_is_read_aloud_or_the_one_that_is_named(read, caplog):
    content = workbook(first=[["prompt"], ["a, b"]], second=[["prompt"], ["c"]])
    assert read("rows.xlsx", content) == [{"prompt": "a, b"}] and "and not second" in caplog.text
    assert read("rows.xlsx", content, config="second") == [{"prompt": "c"}]
    with pytest.raises(PapoError, match="no sheet 'secnd'.*'second'"):
        read("rows.xlsx", content, config="secnd")


def test_a_cover_sheet_is_passed_over(read):
    assert read("rows.xlsx", workbook(["Exported in May"], rows=[["a", "b"], [1, 2]])) == [{"a": "1", "b": "2"}]


def with_cell(place, value, rows):
    book = openpyxl.load_workbook(io.BytesIO(workbook(["a", "b"], *[[1, 2]] * rows)))
    book.active[place] = value
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(budget, "FREE_WEIGHT", 1 << 20)


@pytest.mark.parametrize("place", ["XFD1048576", "XFD1", "A1048576"])
def test_a_space_in_a_far_cell_costs_nothing(read, small_budget, place):
    assert read("rows.xlsx", with_cell(place, " ", rows=3)) == [{"a": "1", "b": "2"}] * 3


def test_text_in_a_far_cell_is_the_fault_of_its_row_alone(read, small_budget):
    content = with_cell("XFD1048576", "x", rows=20)
    assert len(read("rows.xlsx", content, skip_unreadable=True)) == 20
    with pytest.raises(PapoError, match="row 1048576: the cell 'x' lies past"):
        read("rows.xlsx", content)


def test_a_far_cell_that_widens_every_row_is_named(read, small_budget):
    with pytest.raises(PapoError, match="past the limit.*Row 1 has a cell in column 16,384"):
        read("rows.xlsx", with_cell("XFD1", "x", rows=20))


def with_shared_string(text, rows):
    """Make a workbook whose rows all show one shared string."""
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    blank = zipfile.ZipFile(io.BytesIO(workbook()))
    parts = {name: blank.read(name).decode() for name in blank.namelist()}
    listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", listed)
    parts["xl/sharedStrings.xml"] = f"<sst {space}><si><t>{text}</t></si></sst>"
    body = '<row><c t="s"><v>0</v></c></row>' * rows
    parts["xl/worksheets/sheet1.xml"] = f"<worksheet {space}><sheetData>{body}</sheetData></worksheet>"
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


def test_a_shared_string_weighs_in_every_cell_that_shows_it(read, small_budget):
    assert len(read("rows.xlsx", with_shared_string("a" * 30_000, 10))) == 9
    with pytest.raises(PapoError, match="past the limit"):
        read("rows.xlsx", with_shared_string("a" * 30_000, 100))


def test_endless_markup_is_refused_before_it_is_parsed(read, monkeypatch):
    content = with_shared_string("a", 300_000)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(PapoError, match="past the limit"):
        read("rows.xlsx", content)
