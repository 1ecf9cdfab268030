"""Carries a task's row, unchanged, through the tables and files that lie between `read_row` and its grader.

Those tables give some names another meaning: `prompt` becomes what the model reads, and `completion` what it wrote.
So one more column says which task made the row and with which columns, and keeps its own values of such names.
"""

import json
from collections.abc import Collection
from typing import Protocol

from trl_papo.data.chats import Messages
from trl_papo.data.images import IMAGE_COLUMNS
from trl_papo.data.record import Record, Row, structured
from trl_papo.runs.results import WRITTEN

CARRIED = "papo_row"
_ARGUMENTS = ("prompts", "completions")  # TRL cannot call a reward on a table that has these columns


class _Reader(Protocol):
    def read_row(self, record: Record) -> Row: ...


def _mark(task: _Reader, row: Row, taken: Collection[str]) -> Row:
    kept = {name: row[name] for name in taken if name in row}
    return {CARRIED: {"task": type(task).__qualname__, "columns": list(row)} | kept}


def _mark_of(row: Row) -> Row:
    mark = structured(row.get(CARRIED))
    return mark if isinstance(mark, dict) else {}


def _reread(task: _Reader, row: Row) -> Row:
    """Return the values that `read_row` gives back as they are. It need not be able to read its own result."""
    try:
        again = task.read_row(Record(dict(row), "a row that was read before"))
        return {name: value for name, value in again.items() if name in row and _stored(value) == _stored(row[name])}
    except Exception:
        return {}


def _stored(value: object) -> str:
    return json.dumps(value, default=str)


def for_rewards(task: _Reader, row: Row, prompt: str | Messages) -> Row:
    """Lay a task's row out as a trainer and its rewards take it, with what the model reads as its `prompt`."""
    columns = {name: value for name, value in row.items() if name not in _ARGUMENTS}
    return columns | {"prompt": prompt} | _mark(task, row, ("prompt", *_ARGUMENTS, *WRITTEN))


def for_saving(task: _Reader, row: Row) -> Row:
    """Lay a task's row out as `eval` saves it. It is marked only if reading the file would give another row."""
    reads_back = _reread(task, row).keys() >= row.keys() - set(IMAGE_COLUMNS)
    return row if reads_back and row.keys().isdisjoint(WRITTEN) else row | _mark(task, row, WRITTEN)


def own_columns(row: Row) -> Row:
    """Give the names in a carried row the values that its task gave them."""
    kept = {name: value for name, value in _mark_of(row).items() if name not in ("task", "columns")}
    return {name: value for name, value in row.items() if name != CARRIED} | kept


def read_carried(task: _Reader, record: Record) -> Row:
    """Return a row that this task made as it was made, and read any other record with `read_row`."""
    mark, row = _mark_of(record.values), own_columns(record.values)
    if mark.get("task") != type(task).__qualname__:
        return task.read_row(Record(row, record.where))
    row = {name: row[name] for name in mark.get("columns", row) if name in row}
    return row | _reread(task, row)  # which restores the types that a table loses, such as a tuple's
