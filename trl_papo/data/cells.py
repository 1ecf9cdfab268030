"""Reads one cell of a record, and names the row when it cannot."""

import ast
import json
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from trl_papo.data import Record, find_column
from trl_papo.errors import PapoError
from trl_papo.terminal import printable

logger = logging.getLogger(__name__)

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
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("it must be text")
    return str(value).replace("\r\n", "\n")


def as_list(value: object) -> list[object]:
    """A list, or one that a CSV cell spells in JSON or in Python."""
    if isinstance(value, str):
        for read in (json.loads, ast.literal_eval):
            try:
                with warnings.catch_warnings(action="ignore"):
                    value = read(value)
                break
            except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
                continue
    if not isinstance(value, list):
        raise ValueError("it must be a list")
    return value


def has_value(record: Record, column: str) -> bool:
    return has_column(record, column) and not is_blank(record.values[column_name(record, column)])


def read_all(records: Sequence[Record], read: Callable[[Record], T], mendable: bool = True) -> dict[int, T]:
    """What `read` makes of each record, by its place.

    Nobody can mend the hub's copy, so there one bad row, or one in a hundred, is left out with a warning.
    """
    rows, faults = {}, []
    for index, record in enumerate(records):
        try:
            rows[index] = read(record)
        except PapoError as error:
            faults.append(error)
            if mendable or len(faults) > max(1, len(records) / 100) or len(faults) == len(records):
                raise faults[0] from faults[0].__cause__
    for fault in faults:
        logger.warning("Left out of training: %s", printable(str(fault)))
    return rows
