"""Reads one cell of a record, and names the row when it cannot."""

from collections.abc import Callable
from typing import Any, TypeVar

from trl_papo.errors import PapoError
from trl_papo.tasks.files import Record, find_column

T = TypeVar("T")


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def has_column(record: Record, *aliases: str) -> bool:
    return find_column(record.values, *aliases) is not None


def column_name(record: Record, *aliases: str) -> str:
    """The record's own spelling of the first alias that it has."""
    name = find_column(record.values, *aliases)
    if name is None:
        found = ", ".join(map(repr, list(record.values)[:20]))
        raise PapoError(
            f"{record.where}: no column {aliases[0]!r} among {found}; "
            f"add it, or name yours with dataset_columns, as in yours={aliases[0]}."
        )
    return name


def read_cell(record: Record, read: Callable[[Any], T], *aliases: str) -> T:
    """A required cell, through `read`, which raises ValueError with the cause."""
    name = column_name(record, *aliases)
    value = record.values[name]
    if is_blank(value):
        raise PapoError(f"{record.where}: {name!r} is empty; fill it in or remove the row.")
    try:
        return read(value)
    except ValueError as error:
        shown = repr(value)
        shown = shown if len(shown) <= 100 else f"{shown[:40]} ... {shown[-55:]}"
        raise PapoError(f"{record.where}: cannot read {name!r} = {shown}: {str(error).rstrip('.')}.") from error


def as_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("it must be text")
    return str(value).replace("\r\n", "\n")
