"""Unpacks a compressed file, within a limit, so that a small file cannot fill the memory."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import dataclass
from typing import IO

from trl_papo.errors import PapoError

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".zip")
FREE_BYTES, MAX_RATIO = 256 << 20, 100  # past the first, a file may grow by the second at most

_CHUNK = 1 << 24


@dataclass(frozen=True)
class Content:
    """A file's bytes, with any outer compression undone."""

    path: str
    suffix: str  # the ending that names its format
    data: bytes
    stored: int  # its bytes on disk


def check_growth(packed: int, unpacked: int, source: str) -> None:
    if unpacked > max(FREE_BYTES, MAX_RATIO * packed):
        raise PapoError(
            f"{source} unpacks to more than {FREE_BYTES >> 20} MB and {MAX_RATIO} times its size, which is past the "
            "limit. If that is right, unpack it first."
        )


def unpacked(data: bytes, source: str) -> tuple[bytes, str]:
    """The content, and its name: that of a zip archive's one file, or else `source` without its last ending."""
    name = source.rpartition(".")[0] if source.lower().endswith(SUFFIXES) else source
    try:
        if source.lower().endswith(".zip"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            name = _only_file(archive, source)
        stream = archive.open(name) if source.lower().endswith(".zip") else _stream(data)
        if stream is None:  # not compressed, or a browser has unpacked it and kept its name
            return data, name
        content = io.BytesIO()
        while content.write(stream.read(_CHUNK)):
            check_growth(len(data), content.tell(), source)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise PapoError(f"{source} cannot be unpacked ({error}); is it whole?") from None
    return content.getvalue(), name


def _only_file(archive: zipfile.ZipFile, source: str) -> str:
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX/)", name)]
    if len(names) != 1:
        raise PapoError(f"{source} holds {len(names)} files; unpack it, and name a file or the folder.")
    return names[0]


def _stream(data: bytes) -> IO[bytes] | gzip.GzipFile | None:
    """The first bytes decide, whatever the file is called."""
    if data.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(data))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", data):
        return bz2.open(io.BytesIO(data))
    if data.startswith(b"\xfd7zXZ\0"):
        return lzma.open(io.BytesIO(data))
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.CompressedInputStream(pyarrow.BufferReader(data), "zstd")
    return None
