"""Finds the parts of a chat that its template leaves out, and counts them for a warning."""

import warnings
from collections.abc import Iterable

from trl_papo.data.chats import Messages
from trl_papo.errors import PapoError
from trl_papo.training.replies import Write

THOUGHT = "the thought inside 'content'"


def unwritten_fields(chat: Messages, place: int, write: Write) -> list[str]:
    """Name the fields of the message at `place` without which the template writes the same text for the chat."""
    message, whole = chat[place], write(chat, False)
    thought, closing, after = message["content"].rpartition("</think>")
    others = {repr(name): {key: message[key] for key in message if key != name} for name in message if name != "role"}
    others["'content'"] = message | {"content": ""}
    if not after.strip():
        del others["'content'"]
    if thought.replace("<think>", "").strip():
        others[THOUGHT] = message | {"content": "<think>" * ("<think>" in thought) + closing + after}

    def is_same(other: dict[str, object]) -> bool:
        try:
            return write([*chat[:place], other, *chat[place + 1 :]], False) == whole
        except PapoError:  # the template cannot do without it
            return False

    return [name for name, other in others.items() if is_same(other)]


class Tally:
    """A tally keeps, for each kind of finding, the rows that have it."""

    def __init__(self) -> None:
        self._rows: dict[str, list[str]] = {}

    def add(self, kinds: Iterable[str], where: str) -> None:
        for kind in dict.fromkeys(kinds):
            self._rows.setdefault(kind, []).append(where)

    def warn(self, heading: str, advice: str, total: int) -> None:
        """Give one warning with all the counts, if there are any."""
        lines = [
            f"\n  {kind}, in {len(rows):,} of {total:,} rows (first in {rows[0]})" for kind, rows in self._rows.items()
        ]
        if lines:
            warnings.warn(f"{heading}{''.join(lines)}\n{advice}", stacklevel=1)
