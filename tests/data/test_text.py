import gzip

import pytest

from trl_papo.data import read_text
from trl_papo.errors import PapoError

TEXT = "prompt\nJanet’s café — 3 × 4 = 12 €\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_files_need_no_option(path, encoding, newline, caplog):
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT
    assert not caplog.records


def test_western_code_page_is_read_with_a_warning(path, caplog):
    path.write_bytes(TEXT.encode("cp1252"))
    assert read_text(path) == TEXT
    assert "line 2" in caplog.text and "--dataset_encoding" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("Сколько яблок?", "cp1251"), ("有多少个苹果", "gbk"), ("Ile jabłek?", "cp1250"), ("Janet’s", "mac_roman")],
)
def test_other_code_pages_must_be_named(path, text, encoding):
    path.write_bytes(f"prompt\n{text}".encode(encoding))
    with pytest.raises(PapoError, match="line 2.*--dataset_encoding"):
        read_text(path)
    assert read_text(path, encoding) == f"prompt\n{text}"


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(path):
    path.write_bytes("café\n".encode() + b"caf\xe9\n")
    with pytest.raises(PapoError, match="line 2: byte 0xE9"):
        read_text(path)


def test_byte_order_mark_outranks_the_option(path):
    path.write_bytes(TEXT.encode("utf-8-sig"))
    assert read_text(path, "cp1251") == TEXT


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_unknown_encoding_is_named(path, encoding):
    path.write_text("prompt")
    with pytest.raises(PapoError, match=encoding):
        read_text(path, encoding)


@pytest.mark.parametrize(("data", "cause"), [(gzip.compress(b"a", mtime=0), "gzip"), (b"PK\x03\x04", "spreadsheet")])
def test_binary_file_under_a_text_ending_is_recognised(path, data, cause):
    path.write_bytes(data)
    with pytest.raises(PapoError, match=cause):
        read_text(path)


def test_missing_file_names_its_nearest_neighbour(path):
    path.write_text("prompt")
    with pytest.raises(PapoError, match=r"row\.csv does not exist.*rows\.csv"):
        read_text(path.with_name("row.csv"))
