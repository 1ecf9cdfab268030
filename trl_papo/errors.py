"""The one error type for input that a user can correct."""

import difflib
from collections.abc import Iterable


class PapoError(ValueError):
    """Bad input. The message names the cause and the way out; the command prints it with no traceback."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known name, to append to a message."""
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def check_choice(setting: str, value: object, choices: Iterable[str]) -> None:
    if value not in (choices := list(choices)):
        raise PapoError(f"{setting}={value!r} is not one of: {', '.join(choices)}.")
