"""Finds and renames columns, however their names are capitalised or spaced."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from trl_papo.data.record import Record, excerpt, trim
from trl_papo.errors import PapoError, did_you_mean


def find_column(names: Iterable[str], *aliases: str) -> str | None:
    """The name that matches the earliest alias, ignoring case, spaces, hyphens and underscores.

    Two names that match the same alias are an error.
    """
    folded = {name: _fold(name) for name in names}
    for alias in aliases:
        wanted = _fold(alias)
        matches = [name for name, key in folded.items() if key == wanted]
        if len(matches) > 1:
            raise PapoError(
                f"The columns {matches[0]!r} and {matches[1]!r} could both be {alias!r}; rename one, "
                f"or choose with `--dataset_columns '{matches[0]}={alias}'`."
            )
        if matches:
            return matches[0]
    return None


def rename_columns(records: list[Record], columns: Mapping[str, str], source: str) -> list[Record]:
    """Apply `columns`, from the user's names to ours. A renamed column replaces one that already had our name."""
    targets = {_fold(ours) for ours in columns.values()}
    if len(targets) < len(columns):
        raise PapoError(f"dataset_columns={dict(columns)} gives two columns the same name; keep one of them.")

    # Rows of JSON may differ in their keys; each set of keys is matched once.
    layouts = dict.fromkeys(tuple(record.values) for record in records)
    plans: dict[tuple[str, ...], dict[str, str]] = {}
    missing = dict(columns)
    for names in layouts:
        renamed = {}
        for theirs, ours in columns.items():
            if (name := theirs if theirs in names else find_column(names, theirs)) is not None:
                renamed[name] = trim(ours)
                missing.pop(theirs, None)
        plans[names] = {
            name: renamed.get(name, name) for name in names if name in renamed or _fold(name) not in targets
        }
    for theirs, ours in missing.items():
        known = list(dict.fromkeys(name for names in layouts for name in names))
        raise PapoError(
            f"{source} has no column {theirs!r}, which dataset_columns maps to {ours!r} (the order is theirs=ours). "
            f"Its columns are {excerpt(known)}.{did_you_mean(theirs, known)}"
        )
    return [
        Record({new: record.values[old] for old, new in plans[tuple(record.values)].items()}, record.where)
        for record in records
    ]


@lru_cache(maxsize=1024)  # the same few names come up in every row
def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "", trim(name)).casefold()
