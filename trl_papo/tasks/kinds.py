"""Tells by its cells which task a row belongs to, so that a built-in reward scores only its own rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from trl_papo.data.chats import Messages
from trl_papo.data.record import Record, Row
from trl_papo.grading.replies import Completion, reply_text
from trl_papo.grading.thoughts import as_begun, is_opened, outside_thoughts

T = TypeVar("T")

# The columns that hold each kind's reference.
COLUMNS = {
    "gsm8k": ("answer",),
    "math500": ("answer",),
    "countdown": ("nums", "target"),
    "sudoku": ("puzzle", "solution"),
    "code": ("test", "test_list", "entry_point"),
}
_NAMED = {name: name for name in COLUMNS} | {"sudoku9": "sudoku"}
_NAMED |= dict.fromkeys(("kodcode", "humaneval", "mbpp"), "code")
_MISSING = {"", "nan", "[]", "none", "null", "na", "n/a", "#n/a", "<na>", "\\n"}  # as tables write an empty cell
_GRID = re.compile(r"[\d\W]{16,}")
_TESTS = re.compile(r"\b(?:def|assert)\b")


def has_cell(row: Row, column: str) -> bool:
    """Tell whether a row has a value in a column. As an answer, a word such as "none" is one."""
    if (value := row.get(column)) is None:
        return False
    return str(value).strip().lower() not in (("", "nan") if column == "answer" else _MISSING)


def _named(row: Row) -> set[str]:
    name = str(row.get("task")).strip().lower()
    return {_NAMED[name]} if name in _NAMED else set()


def _by_wording(row: Row) -> set[str]:
    """Part the two kinds that have an `answer`, where the table has the columns of both and the row fills one."""
    question, problem = has_cell(row, "question"), has_cell(row, "problem")
    if question != problem and "question" in row and "problem" in row:
        return {"gsm8k" if question else "math500"}
    return {"gsm8k", "math500"}


def kinds_of(row: Row) -> set[str]:
    """Return the kinds that a row may be of. Half a reference counts too, so that reading it can fail aloud."""
    if named := _named(row):
        return named
    found = {kind for kind in ("countdown", "code") if any(has_cell(row, name) for name in COLUMNS[kind])}
    found |= {"sudoku"} if has_cell(row, "puzzle") else set()
    is_sure = {
        "countdown": has_cell(row, "nums") and has_cell(row, "target"),
        "sudoku": "sudoku" in found and _GRID.fullmatch(str(row["puzzle"])),
        "code": any(_TESTS.search(str(row.get(name))) for name in COLUMNS["code"]),
    }
    if sure := {kind for kind in found if is_sure[kind]}:
        return sure
    if not has_cell(row, "answer"):
        return found
    return {"gsm8k"} if "####" in str(row["answer"]) else _by_wording(row)


def batch_rows(columns: Mapping[str, object], count: int) -> list[Row]:
    """Return the rows behind a reward's keyword arguments, each with its `prompt`."""
    given = {name: each for name, each in columns.items() if isinstance(each, list | tuple) and len(each) == count}
    if "prompts" in given:
        given.setdefault("prompt", given.pop("prompts"))
    return [{name: each[index] for name, each in given.items()} for index in range(count)]


def asked(row: Row, column: str) -> str:
    """Return a row's problem in words: that column, or else the last thing that its prompt asks."""
    prompt: str | Messages = row[column] if has_cell(row, column) else row.get("prompt") or ""
    if isinstance(prompt, list):
        prompt = next((each.get("content") or "" for each in reversed(prompt) if each.get("role") == "user"), "")
    return str(prompt)


def on_own_rows(
    kind: str,
    completions: Sequence[Completion],
    columns: Mapping[str, object],
    read: Callable[[Record], Row],
    score: Callable[[list[Row], list[str]], Sequence[float]],
) -> list[float | None]:
    """Score the replies to the rows of one kind, and give None for the others.

    Args:
        kind: A key of `COLUMNS`.
        completions: What the reward was given.
        columns: The reward's other arguments.
        read: Checks a row's reference, and raises PapoError where it is broken.
        score: Takes the rows as they were read, and their completions without any thought.
    """
    rows = batch_rows(columns, len(completions))
    own = [index for index, row in enumerate(rows) if kind in kinds_of(row)]
    references = [read(Record(rows[index], f"row {index + 1} of a batch")) for index in own]
    replies = [outside_thoughts(as_begun(reply_text(completions[index]), is_opened(rows[index]))) for index in own]
    scores = dict(zip(own, score(references, replies), strict=True))
    return [scores.get(index) for index in range(len(rows))]


def takes_format(kind: str, row: Row) -> bool:
    """Tell whether a kind's format rewards score a row. They need no reference, so only a mixed table limits them."""
    if has_cell(row, "answer"):
        return kind in (_named(row) or _by_wording(row))
    return "answer" not in row or kind in (kinds_of(row) or {kind})


def for_own_rows(kind: str, columns: Mapping[str, object], scores: Sequence[T]) -> list[T | None]:
    """Return a format reward's scores, with None on the rows of other kinds."""
    rows = batch_rows(columns, len(scores))
    return [score if takes_format(kind, row) else None for score, row in zip(scores, rows, strict=True)]
