"""What becomes of a row that cannot be read: the file is refused, or the row is left out and counted."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, TypeVar

from trl_papo.data.record import Record
from trl_papo.errors import PapoError
from trl_papo.terminal import printable

logger = logging.getLogger(__name__)

T = TypeVar("T")
Tolerance = Literal["none", "few", "any"]  # a few is one row, or one in a hundred

_SHOWN = 3
_HOPELESS = 1000  # when so many rows fail before one is read, the fault is the whole file's


def attempt(read: Callable[..., T], *arguments: object) -> T | PapoError:
    try:
        return read(*arguments)
    except PapoError as error:
        return error


def readable(outcomes: Iterable[T | PapoError], tolerance: Tolerance, size: int = 0) -> Iterator[tuple[int, T]]:
    """The rows that were read, each with its place. `size` is the number of outcomes."""
    allowed = {"none": 0, "few": max(1, size / 100), "any": float("inf")}[tolerance]
    first: list[PapoError] = []  # only those that are shown are held
    kept = faults = 0
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, PapoError):
            faults += 1
            first = [*first, outcome][:_SHOWN]
        else:
            kept += 1
            yield index, outcome
        if kept and faults > allowed:
            way_out = "To leave out such rows and count them, set --skip_unreadable_rows."
            raise PapoError(f"{first[0]} {way_out}") from first[0].__cause__
        if not kept and faults == _HOPELESS:
            break
    if faults and not kept:
        raise first[0]
    if faults:
        shown = "".join(f"\n  {fault}" for fault in first) + "\n  ..." * (faults > _SHOWN)
        logger.warning("Left out %d of %d rows as unreadable:%s", faults, kept + faults, printable(shown))


def read_all(records: Sequence[Record], read: Callable[[Record], T], tolerance: Tolerance) -> dict[int, T]:
    """What `read` makes of each record, by its place."""
    return dict(readable((attempt(read, record) for record in records), tolerance, len(records)))
