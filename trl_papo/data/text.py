"""The one place that turns a user's bytes into text."""

import codecs
import logging
import re
from pathlib import Path

from trl_papo.errors import PapoError, did_you_mean

logger = logging.getLogger(__name__)

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; give it the ending .xlsx or .zip",
    b"\xd0\xcf\x11\xe0": "an old Excel file; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1\x15": "a Parquet file; give it the ending .parquet",
}
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
# What other code pages look like when read as Windows-1252, and Western text does not: an unassigned byte, a run of
# accented letters, or a capital or a symbol inside a word.
_NOT_WESTERN = re.compile(r"\ufffd|[À-ÿ]{4}|[¡-ÿ]{5}|[a-z][À-ÖØ-ÞŽŠŒŸ]|[A-Za-z][¡-³µ¶¸-¿‚ƒ„†‡ˆ‰˜™][a-z]{2}")

_NAME_THE_ENCODING = "Save it as UTF-8, or name its encoding, as in `--dataset_encoding cp1251`."


def read_text(path: str | Path, encoding: str | None = None, *, advice: str = _NAME_THE_ENCODING) -> str:
    return decoded(read_bytes(path), path, encoding, advice)


def decoded(data: bytes, path: str | Path, encoding: str | None, advice: str = _NAME_THE_ENCODING) -> str:
    """A file's text, with no byte-order mark and with "\\n" line ends.

    A byte-order mark outranks `encoding`. With neither, the file is UTF-8, UTF-16, or Windows-1252 with a warning.
    `advice` ends a message about the encoding.
    """
    for magic, kind in _BINARY.items():
        if data.startswith(magic):
            raise PapoError(f"{path} is not text: it is {kind}.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        fault = f"{path}, line {line}: byte 0x{data[error.start]:02X} is not valid {known or 'UTF-8'}"
        text = data.decode("cp1252", "replace")
        if known or _UTF8_CHARACTER.search(data) or _NOT_WESTERN.search(text) or b"\0" in data:
            raise PapoError(f"{fault}. {advice}") from None
        sample = text[max(error.start - 20, 0) : error.start + 20]
        logger.warning("%s, so the file is read as Windows-1252: %r. Is that wrong? %s", fault, sample, advice)
    except (LookupError, ValueError):
        raise PapoError(f"dataset_encoding={encoding!r} is not a text encoding; try utf-8 or cp1252.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS tools end a file with Ctrl-Z
    # Python's csv writer doubles the CR on Windows. `re.sub` would hold every line as a string of its own.
    return text.replace("\r\r\n", "\r\n").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | Path, size: int = -1) -> bytes:
    """A file's bytes, or a message that says why they cannot be had."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            return stream.read(size)
    except FileNotFoundError:
        alike = [
            str(Path(path).with_name(other.name)) for other in file.parent.glob("*") if other.suffix == file.suffix
        ]
        raise PapoError(f"{path} does not exist.{did_you_mean(str(path), alike)}") from None
    except OSError as error:
        raise PapoError(f"{path} cannot be read: {error.strerror}.") from None


def _unmarked_utf16(data: bytes) -> str | None:
    """Every format here starts with mostly ASCII, whose other byte in UTF-16 is zero."""
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) * 4 <= len(data[:200]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
