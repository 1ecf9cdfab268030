import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow
import pytest

from trl_papo.data import packed
from trl_papo.errors import PapoError

TABLE, ROWS = "prompt;code\r\nZoë;007\r\n".encode("utf-16"), [{"prompt": "Zoë", "code": "007"}]


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


PACKERS = {
    "rows.csv.gz": gzip.compress,
    "rows.csv": gzip.compress,
    "rows.CSV.BZ2": bz2.compress,
    "rows.csv.xz": lzma.compress,
    "rows.csv.zst": lambda data: pyarrow.compress(data, "zstd", asbytes=True),
    "rows.zip": lambda data: zipped({"in/rows.csv": data, "__MACOSX/in/._rows.csv": "x"}),
}


@pytest.mark.parametrize("name", PACKERS)
def test_a_compressed_file_reads_as_its_content_and_a_torn_one_is_refused(read, name):
    assert read(name, PACKERS[name](TABLE)) == ROWS
    with pytest.raises(PapoError, match="cannot be unpacked"):
        read(name, PACKERS[name](TABLE)[:-9])


def test_a_file_that_a_browser_has_unpacked_is_read(read):
    assert read("rows.csv.gz", TABLE) == ROWS


@pytest.mark.parametrize("name", [*PACKERS, "rows.xlsx"])
def test_a_small_file_cannot_unpack_without_limit(read, monkeypatch, name):
    monkeypatch.setattr(packed, "FREE_BYTES", 1 << 20)
    with pytest.raises(PapoError, match="unpacks to more than 1 MB"):
        read(name, PACKERS.get(name, PACKERS["rows.zip"])(b"prompt\n" + b"a\n" * 2**20))


def test_the_limit_on_a_row_holds_after_unpacking(read):
    with pytest.raises(PapoError, match="row 1: the row is longer than the limit"):
        read("rows.jsonl.gz", gzip.compress(b'{"prompt": "' + b"a" * 10_000_001 + b'"}'))


def test_an_archive_of_several_files_is_refused(read):
    with pytest.raises(PapoError, match="holds 2 files"):
        read("rows.zip", zipped({"a.csv": TABLE, "b.csv": TABLE}))
