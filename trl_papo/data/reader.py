"""Picks the format from a file's ending, and reads its rows."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from trl_papo.data.columns import rename_columns
from trl_papo.data.delimited import delimited_records
from trl_papo.data.json_rows import json_records
from trl_papo.data.record import Record, checked_record, distinct_names
from trl_papo.data.text import read_bytes, read_text
from trl_papo.errors import PapoError

# Excel's "Unicode Text" is tab-separated, and ends in .txt.
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
SUFFIXES = (".jsonl", ".ndjson", ".json", *_SEPARATORS, ".parquet")


def read_rows(path: str | Path, columns: Mapping[str, str] | None = None, encoding: str | None = None) -> list[Record]:
    """Every row of a JSON Lines, JSON, CSV, TSV or Parquet file; there is at least one.

    `columns` maps the file's column names to ours. Cells of CSV and TSV stay strings, so leading zeros survive.
    """
    records = list(_records(str(path), encoding))
    if not records:
        raise PapoError(f"{path} has no rows of data.")
    return rename_columns(records, columns, str(path)) if columns else records


def _records(path: str, encoding: str | None) -> Iterable[Record]:
    suffix = Path(path).suffix.lower()
    if suffix == ".parquet":
        return _parquet_records(path)
    if suffix in _SEPARATORS:
        return delimited_records(read_text(path, encoding), path, _SEPARATORS[suffix])
    if suffix in SUFFIXES:
        return json_records(read_text(path, encoding), path)
    read_bytes(path, 0)  # a missing file or a folder is the likelier mistake
    raise PapoError(f"{path} is not in a known format. Save it as one of {', '.join(SUFFIXES)}.")


def _parquet_records(path: str) -> Iterator[Record]:
    import pyarrow
    import pyarrow.parquet

    read_bytes(path, 0)
    try:
        with Path(path).expanduser().open("rb") as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            distinct_names(file.schema_arrow.names, path)
            rows = (row for batch in file.iter_batches(batch_size=256) for row in batch.to_pylist())
            for number, row in enumerate(rows, start=1):
                yield checked_record(row, f"{path}, row {number}")
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise PapoError(f"{path} cannot be read as Parquet: {error}") from None
