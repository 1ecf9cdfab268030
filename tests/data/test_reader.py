import csv
import io
import json
import subprocess
import sys

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.shared import SHARED, needs_shared
from trl_papo.data import read_rows
from trl_papo.errors import PapoError

# Each example overwrites the same file, so the fixture may be shared between examples.
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
cells = st.text("ab01 ,;|\t\n\"'\\é€字\u2028", max_size=12)
tables = st.lists(
    st.fixed_dictionaries({"question": cells.filter(str.strip), "answer": cells, "note": cells}), min_size=1, max_size=6
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
newlines = st.sampled_from(["\n", "\r\n"])


def as_table(rows, separator, title=False, gaps=False):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
    writer.writerows([["Problems, May"]] * title + [list(rows[0])])
    for row in rows:
        writer.writerows([[row[name] for name in rows[0]]] + [[""] * len(row)] * gaps)
    return stream.getvalue()


@seeded
@given(tables, st.sampled_from(",;\t"), st.booleans(), st.booleans(), encodings, newlines)
def test_any_table_reads_back_however_it_was_saved(read, rows, separator, title, gaps, encoding, newline):
    text = as_table(rows, separator, title, gaps)
    assert read("rows.csv", text.replace("\n", newline).encode(encoding)) == rows


@seeded
@given(tables, st.booleans(), encodings, newlines)
def test_any_json_reads_back_however_it_was_saved(read, rows, as_lines, encoding, newline):
    text = "\n".join(json.dumps(row, ensure_ascii=False) for row in rows) if as_lines else json.dumps(rows, indent=1)
    assert read("rows.json", text.replace("\n", newline).encode(encoding)) == rows


@seeded
@given(
    st.sampled_from(["rows.csv", "rows.tsv", "rows.json", "rows.jsonl", "rows.parquet", "a.xlsx", "a.csv.gz", "a.zip"]),
    st.binary(max_size=60) | st.text('a1,;\t\n\0 "{}[]:\ufeff', max_size=40),
)
def test_any_bytes_give_rows_or_a_message_that_names_the_file(read, name, content):
    try:
        assert read(name, content)
    except PapoError as error:
        assert name in str(error)


def test_parquet_keeps_types_and_nesting(tmp_path):
    rows = [{"Puzzle ": "0140", "nums": [1, 2]}, {"Puzzle ": "0024", "nums": [3]}]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "rows.parquet")
    last = read_rows(tmp_path / "rows.parquet", {"puzzle": "grid"})[-1]
    assert (last.values, last.where) == ({"grid": "0024", "nums": [3]}, f"{tmp_path / 'rows.parquet'}, row 2")


def test_parquet_with_a_repeated_column_is_refused(tmp_path):
    pyarrow.parquet.write_table(pyarrow.table([[1], [2]], names=["a", "a"]), tmp_path / "rows.parquet")
    with pytest.raises(PapoError, match="two columns are named 'a'"):
        read_rows(tmp_path / "rows.parquet")


def test_unknown_ending_lists_the_known_ones(read):
    with pytest.raises(PapoError, match=r"\.jsonl.*\.parquet"):
        read("rows.ods", "a")


def test_a_folder_with_no_data_is_refused(tmp_path):
    with pytest.raises(PapoError, match="stands for no data file"):
        read_rows(tmp_path)


def test_reader_imports_nothing_heavy():
    code = "import sys, trl_papo.data; print({'torch', 'datasets', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@needs_shared
@pytest.mark.parametrize("name", ["gsm8k_test", "math500_test", "humaneval", "countdown_test"])
@pytest.mark.parametrize("separator", ",;\t")
def test_benchmark_saved_by_a_spreadsheet_equals_the_original(read, name, separator):
    rows = [record.values for record in read_rows(SHARED / "data" / f"{name}.jsonl")]
    text = as_table(rows, separator, title=True, gaps=True)
    assert read("rows.csv", text.replace("\n", "\r\n").encode("utf-16")) == rows
