"""Reads one cell of a record, and names the row when it cannot."""

from collections.abc import Callable
from typing import TypeVar

from trl_papo.data.chats import as_chat
from trl_papo.data.columns import find_column
from trl_papo.data.record import Record, structured
from trl_papo.errors import PapoError

T = TypeVar("T")


def is_blank(value: object) -> bool:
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


def read_cell(record: Record, read: Callable[[object], T], *aliases: str) -> T:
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


def as_text(value: object) -> str:
    """A chat that is one message from the user is that message."""
    if isinstance(value, list) and value and isinstance(value[0], dict) and (chat := as_chat(value)):
        if [message["role"] for message in chat] != ["user"]:
            raise ValueError("it must be text. Pick one message with dataset_columns, as in prompt.-1.content=question")
        value = chat[0]["content"]
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("it must be text")
    return str(value).replace("\r\n", "\n")


def as_list(value: object) -> list[object]:
    """A list, or one that a CSV cell spells in JSON or in Python."""
    if not isinstance(value := structured(value), list):
        raise ValueError("it must be a list")
    return value


def has_value(record: Record, column: str) -> bool:
    return has_column(record, column) and not is_blank(record.values[column_name(record, column)])
