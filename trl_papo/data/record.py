"""One row of a data file, and the limits that every format puts on it."""

import ast
import json
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from trl_papo.errors import PapoError

Row = dict[str, Any]  # values by column name

MAX_ROW_CHARACTERS = 10_000_000
MAX_NESTING = 64
_MAX_LITERAL_MARKS = 500_000  # Python's parser takes about a kilobyte for each value of a cell

TOO_LONG = f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters."
TOO_DEEP = f"values are nested deeper than the limit of {MAX_NESTING} levels."


@dataclass(frozen=True)
class Record:
    """A row's values by column name, and its place for messages, such as "file.csv, row 7"."""

    values: Row
    where: str
    folder: str = ""  # of its file, from which the paths of its images count


def checked_record(values: Row, where: str) -> Record:
    """A record with trimmed column names, refused if it is past the limits."""
    size = 0
    level: list[Row | list[object] | tuple[object, ...]] = [values]
    for _ in range(MAX_NESTING):
        items = [item for parent in level for item in (parent.values() if isinstance(parent, dict) else parent)]
        size += sum(len(item) if isinstance(item, str | bytes) else 1 for item in items)
        if size > MAX_ROW_CHARACTERS:
            raise PapoError(f"{where}: {TOO_LONG}")
        level = [item for item in items if isinstance(item, dict | list | tuple)]
        if not level:
            return Record(dict(zip(distinct_names(values, where), values.values(), strict=True)), where)
    raise PapoError(f"{where}: {TOO_DEEP}")


def distinct_names(names: Iterable[str], where: str) -> list[str]:
    """The names, trimmed. A repeated one is refused, because one of its values would be lost."""
    trimmed = [trim(name) for name in names]
    if len(set(trimmed)) < len(trimmed):
        repeated = Counter(trimmed).most_common(1)[0][0]
        raise PapoError(f"{where}: two columns are named {excerpt(repeated)}; rename or remove one.")
    return trimmed


def trim(name: str) -> str:
    """Drop outer white space, and the invisible marks that pasting or joining files leaves in a name."""
    return name.replace("\ufeff", "").replace("\u200b", "").strip()


def structured(value: object) -> object:
    """The list or mapping that a cell spells in JSON or in Python, or else the cell as it is."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        # pandas writes a NumPy array of mappings with line breaks in place of commas.
        for read, text in ((json.loads, value), (_literal, value.strip().replace("}\n {", "}, {"))):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return read(text)
            except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
                continue
    return value


def _literal(text: str) -> object:
    if sum(map(text.count, ",:[({'\"")) > _MAX_LITERAL_MARKS:
        raise ValueError("too many values")
    return ast.literal_eval(text)


def excerpt(value: object) -> str:
    """A value's `repr`, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
