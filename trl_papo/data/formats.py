"""Picks the format from a file's ending, and reads its rows. A row that cannot be read comes as its error."""

from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from trl_papo.data import packed
from trl_papo.data.delimited import delimited_records
from trl_papo.data.faults import attempt
from trl_papo.data.json_rows import json_records
from trl_papo.data.lines import is_table, line_records
from trl_papo.data.record import Record, checked_record, distinct_names
from trl_papo.data.sheets import sheet_as_csv
from trl_papo.data.text import decoded, read_bytes
from trl_papo.errors import PapoError

# Excel's "Unicode Text" is tab-separated, and ends in .txt.
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
KNOWN = (".jsonl", ".ndjson", ".json", *_SEPARATORS, ".xlsx", ".parquet", ".arrow")


def format_of(name: str) -> str:
    """The ending that says what a file holds, or "" for one that is not known."""
    endings = [ending.lower() for ending in Path(name).suffixes[-2:]]
    if len(endings) == 2 and endings[1] in packed.SUFFIXES and endings[0] in KNOWN:
        return endings[0]
    return endings[-1] if endings and endings[-1] in (*KNOWN, ".zip") else ""


def file_records(
    path: str, encoding: str | None, sheet: str | None, header: Collection[str] | None
) -> Iterable[Record | PapoError]:
    """`header` is the names by which a .txt file shows itself to be a table. With None, it always is one."""
    if not format_of(path):
        read_bytes(path, 0)  # a missing file is the likelier mistake
        raise PapoError(f"{path} is not in a known format. Save it as one of {', '.join(KNOWN)}.")
    data, name = packed.unpacked(read_bytes(path), path)
    if (suffix := Path(name).suffix.lower()) not in KNOWN:
        raise PapoError(f"{path} holds {name!r}, which is not in a known format: {', '.join(KNOWN)}.")
    if suffix in (".parquet", ".arrow"):
        return _arrow_records(data, path, suffix)
    if suffix == ".xlsx":
        return delimited_records(sheet_as_csv(data, path, sheet), path, ",")
    text = decoded(data, path, encoding)
    if suffix == ".txt" and header is not None and not is_table(text, header):
        return line_records(text, path)
    if suffix in _SEPARATORS:
        return delimited_records(text, path, _SEPARATORS[suffix])
    return json_records(text, path, by_lines=suffix != ".json")


def _arrow_records(data: bytes, path: str, suffix: str) -> Iterator[Record | PapoError]:
    import pyarrow
    import pyarrow.parquet

    try:
        if suffix == ".parquet":
            file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
            names, batches = file.schema_arrow.names, file.iter_batches(batch_size=256)
        else:
            table = (pyarrow.ipc.open_file if data.startswith(b"ARROW1") else pyarrow.ipc.open_stream)(data).read_all()
            names, batches = table.column_names, table.to_batches(256)
        distinct_names(names, path)
        for number, row in enumerate((row for batch in batches for row in batch.to_pylist()), start=1):
            yield attempt(checked_record, row, f"{path}, row {number}")
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise PapoError(f"{path} cannot be read as {suffix[1:].title()}: {error}") from None
