"""Finds and renames columns, however their names are capitalised or spaced."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache

from trl_papo.data.record import Record, excerpt, structured, trim
from trl_papo.errors import PapoError, did_you_mean


def find_column(names: Iterable[str], *aliases: str) -> str | None:
    """The name that matches the earliest alias, ignoring case, spaces, hyphens and underscores.

    Two names that match the same alias are an error.
    """
    keys = {name: folded(name) for name in names}
    for alias in aliases:
        wanted = folded(alias)
        matches = [name for name, key in keys.items() if key == wanted]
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
    targets = {folded(ours) for ours in columns.values()}
    if len(targets) < len(columns):
        raise PapoError(f"dataset_columns={dict(columns)} gives two columns the same name; keep one of them.")

    records = [_with_inner_values(record, columns) for record in records] if "." in "".join(columns) else records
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
            name: renamed.get(name, name) for name in names if name in renamed or folded(name) not in targets
        }
    for theirs, ours in missing.items():
        known = list(dict.fromkeys(name for names in layouts for name in names))
        raise PapoError(
            f"{source} has no column {theirs!r}, which dataset_columns maps to {ours!r} (the order is theirs=ours). "
            f"Its columns are {excerpt(known)}.{did_you_mean(theirs, known)}"
        )
    return [
        replace(record, values={new: record.values[old] for old, new in plans[tuple(record.values)].items()})
        for record in records
    ]


def _with_inner_values(record: Record, paths: Iterable[str]) -> Record:
    """Makes a column of each value that a path such as reward_model.ground_truth or prompt.0.content leads to."""
    found = {}
    for path in (path for path in paths if "." in path and path not in record.values):
        value: object = record.values
        try:
            for step in path.split("."):
                if isinstance(value := structured(value), dict):
                    value = value[step if step in value else find_column(map(str, value), step)]
                else:
                    value = (value if isinstance(value, list) else [])[int(step)]
        except (LookupError, ValueError):
            continue
        found[path] = value
    return replace(record, values=record.values | found)


@lru_cache(maxsize=1024)  # the same few names come up in every row
def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", trim(name)).casefold()
