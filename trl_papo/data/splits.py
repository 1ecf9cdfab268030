"""Which rows are for training, validation and testing."""

import random
import re
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

from trl_papo.data.images import image_keys
from trl_papo.data.record import Record, Row
from trl_papo.errors import PapoError

Split = Literal["train", "validation", "test"]
T = TypeVar("T")

VALIDATION_ROWS = 256


def sliced(read: Callable[[str], list[Record]], spec: str, setting: str) -> list[Record]:
    """The rows that a split's name, or a slice such as train[:400], picks as on the hub. `read` gives a whole split."""
    if "[" not in spec and "+" not in spec:
        return read(spec)
    from datasets import ReadInstruction  # slow, and may import torch

    whole = {name: read(name) for name in dict.fromkeys(re.findall(r"(?:^|\+)\s*(\w[\w.]*)", spec))}
    try:
        parts = ReadInstruction.from_spec(spec).to_absolute({name: len(rows) for name, rows in whole.items()})
    except ValueError as error:
        raise PapoError(f"{setting}={spec!r} is not a slice such as train[:400] or train[10%:].") from error
    if not (kept := [record for part in parts for record in whole[part.splitname][part.from_ : part.to]]):
        raise PapoError(f"{setting}={spec!r} picks none of the {max(map(len, whole.values()))} rows of the data.")
    return kept


def validation_count(size: int | None, default: int) -> int:
    """The `validation_size` setting, checked."""
    if size is not None and size < 0:
        raise PapoError(f"validation_size={size} is negative; use 0 for no validation.")
    return default if size is None else size


def hold_out(rows: Sequence[T], size: int | None = None, key: Callable[[T], object] = repr) -> tuple[list[T], list[T]]:
    """Divide rows into (train, validation), in their own order and the same way in every run.

    Rows with the same `key` are one problem. A problem that is held out is validated on once, and never trained on.
    """
    keys = list(map(key, rows))
    problems = dict(zip(reversed(keys), reversed(range(len(rows))), strict=True))  # each one's first row
    count = validation_count(size, min(VALIDATION_ROWS, len(problems) // 10))
    if count and count >= len(problems):
        raise PapoError(f"validation_size={count} leaves none of the {len(problems)} problems to train on; lower it.")
    draw = random.Random(0).random  # the one method whose sequence Python promises to keep
    held = sorted(sorted(sorted(problems.values()), key=lambda _: draw())[:count])
    held_keys = {keys[index] for index in held}
    return [row for row, own in zip(rows, keys, strict=True) if own not in held_keys], [rows[index] for index in held]


def row_key(row: Row) -> object:
    return problem_key(row["prompt"]), image_keys(row)


def problem_key(prompt: object) -> str:
    """Prompts that differ only in their spacing are the same problem."""
    return " ".join(re.sub(r"\\[nrt]", " ", repr(prompt)).split())
