"""The one way in for users' data: a file, a folder or a pattern, as records."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from trl_papo.data.columns import rename_columns
from trl_papo.data.faults import readable
from trl_papo.data.folders import files_of
from trl_papo.data.formats import file_records
from trl_papo.data.record import Record
from trl_papo.errors import PapoError


def read_rows(
    path: str | Path,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    *,
    config: str | None = None,
    split: str | None = None,
    header: Collection[str] | None = None,
    skip_unreadable: bool = False,
) -> list[Record]:
    """Every row; there is at least one. Cells of CSV, TSV and Excel stay strings, so leading zeros survive.

    `columns` maps the data's column names to ours. `config` and `split` choose within a folder, and `config` a sheet.
    With `header`, a .txt file that starts with none of those names is one prompt a line.
    """
    outcomes = file_records(files_of(os.path.expanduser(path), config, split), encoding, config, header)
    try:
        records = [record for _, record in readable(outcomes, "any" if skip_unreadable else "none")]
    except MemoryError:
        raise PapoError(f"{path} does not fit in the memory that this process may use; read a part of it.") from None
    if not records:
        raise PapoError(f"{path} has no rows of data.")
    return rename_columns(records, columns, str(path)) if columns else records
