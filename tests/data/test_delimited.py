import csv

import pytest

from trl_papo.data import read_rows
from trl_papo.data.record import MAX_ROW_CHARACTERS
from trl_papo.errors import PapoError

ROWS = [{"input": "30,100,93", "output": "023"}, {"input": "8,1,7", "output": "1,000"}]
CLEAN = 'input,output\n"30,100,93",023\n"8,1,7","1,000"\n'
SEMICOLONS = "input;output\n30,100,93;023\n8,1,7;1,000\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        SEMICOLONS,
        SEMICOLONS.replace(";", "\t"),
        "sep=;\n" + SEMICOLONS,
        "\n,\n" + CLEAN.replace("\n", "\n \n,\n"),
        "Puzzles\n" + CLEAN,
        "Puzzles,\n,\n" + CLEAN,
        "Puzzles, second draft\n" + SEMICOLONS,
        "Puzzles\nExported,2026-05-01\n\n" + CLEAN,
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("input,output", " input , output "),
        'input, output\n"30,100,93", 023\n"8,1,7", "1,000"',
        CLEAN.replace("023", '="023"'),
        CLEAN.replace("023\n", "023\n\ufeffinput,output\n"),
    ],
)
def test_file_as_people_save_it_equals_the_clean_one(read, text):
    assert read("rows.csv", text) == ROWS


def test_skipped_rows_are_reported_and_still_counted(tmp_path, caplog):
    path = tmp_path / "rows.csv"
    path.write_text('Puzzles\n\na,b\n"1\n2",3\na,b\n4,5\n')
    assert [record.where for record in read_rows(path)] == [f"{path}, row 4", f"{path}, row 6"]
    assert "row 1: skipped as a title: 'Puzzles'" in caplog.text
    assert "row 5: skipped, because it repeats the header" in caplog.text


@pytest.mark.parametrize("title", ["", "My prompts\n\n"])
def test_single_column_keeps_its_commas(read, title):
    prompts = ["Add 1, 2 and 3.", "Why?", "Yes, or no?"]
    assert read("rows.csv", title + "\n".join(["prompt", *prompts])) == [{"prompt": prompt} for prompt in prompts]


def test_table_inside_a_cell_stays_inside_it(read):
    completion = "So:\nstep|value\n" + "a|1\n" * 9
    assert read("rows.csv", f'id,completion\n1,"{completion}"') == [{"id": "1", "completion": completion}]


def test_unnamed_index_column_is_kept(read):
    assert read("rows.csv", ",prompt\n0,Why?\n") == [{"column 1": "0", "prompt": "Why?"}]


def test_indentation_inside_a_cell_survives(read):
    assert read("rows.tsv", "id\tcode\n1\t    return 1\n") == [{"id": "1", "code": "    return 1"}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3\n", r"rows.csv, row 3: 1 cell\(s\), but the header in row 1 has 2"),
        ("a,b\n1,2\n3,1,000\n", "row 3: the cell '000' lies past"),
        ("a,b\nx,y,z\nu,v,w\nr,s,t\n", "row 2: the cell 'z' lies past"),
        ("a,b,\n3,1,000\n", "row 2: the cell '000' lies past"),
        ('a,b\n"one,1\ntwo,2\n', "row 2: a double quote is out of place"),
        ('a,b\n"one,1\n"two,2\n', "row 2: a double quote is out of place"),
        ("a,b, a\n1,2,3\n", "row 1: two columns are named 'a'"),
        ("a,b\nx,1\nTotal,1\n", "row 3 .* totals"),
        ("a;b\nx;18\ny;1.250\n", "row 3: b='1.250' is ambiguous"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_ambiguous_file_is_refused_with_row_and_cause(read, text, message):
    with pytest.raises(PapoError, match=message):
        read("rows.csv", text)


def test_point_is_decimal_where_its_column_shows_so(read):
    assert [row["b"] for row in read("rows.csv", "a;b\nx;2.5\ny;1.250\n")] == ["2.5", "1.250"]


def test_long_cell_is_read_up_to_the_limit(read):
    before = csv.field_size_limit()
    assert len(read("rows.csv", "a,b\n1," + "x" * 2_000_000)[0]["b"]) == 2_000_000
    with pytest.raises(PapoError, match="row 2: the row is longer than the limit"):
        read("rows.csv", "a,b\n1," + "x" * (MAX_ROW_CHARACTERS + 1))
    assert csv.field_size_limit() == before
