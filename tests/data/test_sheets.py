import datetime
import io

import openpyxl
import pytest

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
