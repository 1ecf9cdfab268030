import gzip
import sys

import numpy
import pyarrow
import pyarrow.parquet
import pytest

from trl_papo.data import budget, columnar, read_rows
from trl_papo.data.packed import Content
from trl_papo.data.record import structured
from trl_papo.errors import PapoError

PAST = "past the limit.*no compression"
LIMIT, TEXT = 1 << 20, "a" * 10_000


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(budget, "FREE_WEIGHT", LIMIT)


def parquet(column, **options):
    sink = pyarrow.BufferOutputStream()
    pyarrow.parquet.write_table(pyarrow.table({"a": column}), sink, compression="zstd", store_schema=False, **options)
    return Content("rows.parquet", ".parquet", sink.getvalue().to_pybytes(), 0)


def arrow(column):
    table, sink = pyarrow.table({"a": column}), pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_file(sink, table.schema, options=pyarrow.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    return Content("rows.arrow", ".arrow", sink.getvalue().to_pybytes(), 0)


def repeated(value, count):
    return pyarrow.DictionaryArray.from_arrays(numpy.zeros(count, "int32"), [value])


ENCODINGS = {
    "dictionary": lambda n: parquet(repeated(TEXT, n)),
    "run length": lambda n: parquet([7] * 20 * n),
    "delta": lambda n: parquet([[TEXT] * n], use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"),
    "one long list": lambda n: parquet([[None] * 200 * n]),
    "struct": lambda n: parquet([{"b": [{"c": TEXT}]}] * n),
    "map": lambda n: parquet(pyarrow.array([[("b", TEXT)]] * n, pyarrow.map_(pyarrow.string(), pyarrow.string()))),
    "fixed width": lambda n: parquet(pyarrow.array([TEXT.encode()] * n, pyarrow.binary(len(TEXT)))),
    "wide characters": lambda n: parquet([TEXT[:2500] + "😀"] * n),
    "compressed": lambda n: arrow([TEXT.encode()] * n),
    "nulls": lambda n: arrow(pyarrow.nulls(20 * n)),
    "Arrow's dictionary": lambda n: arrow(repeated(TEXT, n)),
    "run ends": lambda n: arrow(pyarrow.RunEndEncodedArray.from_arrays([n], [TEXT])),
    "string views": lambda n: arrow(pyarrow.array([TEXT] * n, pyarrow.string_view())),
    "list views": lambda n: arrow(pyarrow.ListViewArray.from_arrays([0] * n, [1] * n, [TEXT])),
    "union": lambda n: arrow(
        pyarrow.UnionArray.from_dense(
            pyarrow.array([0] * n, "int8"), pyarrow.array([0] * n, "int32"), [pyarrow.array([TEXT])]
        )
    ),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_value_weighs_as_often_as_it_is_used_however_it_is_stored(encoding):
    few, many = (columnar._file_weight(ENCODINGS[encoding](count), LIMIT) for count in (80, 120))
    assert few < LIMIT < many


def test_a_billion_rows_are_refused_without_counting_them_all(read, small_budget):
    with pytest.raises(PapoError, match=PAST):
        read("rows.arrow", arrow(pyarrow.RunEndEncodedArray.from_arrays([10**9], ["a"])).data)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux caps a process's memory.")
def test_one_row_of_gigabytes_is_refused_without_the_memory_for_it(read, small_budget):
    row = pyarrow.ListArray.from_arrays([0, 10**6], repeated("a" * 100_000, 10**6))
    with pytest.raises(PapoError, match=PAST):
        read("rows.parquet", parquet(row).data)


def test_a_decoder_that_dies_is_named(read, monkeypatch):
    monkeypatch.setattr(columnar, "__name__", "no_such_module")
    with pytest.raises(PapoError, match="rows.parquet cannot be read: the process .* status 1"):
        read("rows.parquet", parquet([1]).data)


TEXTS = {
    "rows.csv": b"prompt\n" + b"a\n" * 5000,
    "cells.csv": b"sep=:\r" + b"a:" * 30_000,
    "rows.txt": b"a\r" * 5000,
    "rows.jsonl": b"{}" * 5000,
    "lists.jsonl": b'{"a": [' + b"[]," * 20_000 + b"1]}",
}


@pytest.mark.parametrize("name", TEXTS)
def test_compressed_text_weighs_what_its_rows_will(read, small_budget, name):
    with pytest.raises(PapoError, match=PAST):
        read(f"{name}.gz", gzip.compress(TEXTS[name]))


def test_the_same_rows_are_read_with_no_compression(read, small_budget):
    assert len(read("rows.csv", TEXTS["rows.csv"])) == 5000


def test_rows_that_are_skipped_weigh_too(read, small_budget):
    with pytest.raises(PapoError, match=PAST):
        read("rows.json.gz", gzip.compress(b"[{}" + b",1" * 5000 + b"]"), skip_unreadable=True)


def test_a_large_file_may_weigh_in_proportion_to_its_size(read, small_budget):
    numbers = numpy.random.default_rng(0).integers(10**6, size=10_000).tolist()
    assert read("rows.parquet", parquet(numbers).data) == [{"a": number} for number in numbers]
    assert len(read("rows.csv.gz", gzip.compress("\n".join(map(str, ["a", *numbers])).encode()))) == len(numbers)


def test_files_that_are_read_together_share_one_limit(tmp_path, small_budget):
    (tmp_path / "1.csv.gz").write_bytes(gzip.compress(b"a\n" * 2000))
    assert len(read_rows(tmp_path / "*")) == 1999
    (tmp_path / "2.parquet").write_bytes(parquet([1] * 2000).data)
    with pytest.raises(PapoError, match=f"2.parquet .*{PAST}"):
        read_rows(tmp_path / "*")


def test_a_cell_of_countless_values_is_not_given_to_pythons_parser():
    assert structured("[(), ()]") == [(), ()]
    assert isinstance(structured("[" + "()," * 300_000 + "]"), str)
