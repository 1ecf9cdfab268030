"""Sorting: put four numbers in order. It is short enough for a small pretrained model to learn on a CPU."""

import random
import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import starmap, zip_longest
from operator import eq
from statistics import fmean

from trl_papo.data import Record
from trl_papo.data.cells import read_cell
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, sliced
from trl_papo.errors import PapoError
from trl_papo.grading.replies import Completion, without_thought
from trl_papo.tasks.base import Grade, Reward, Task
from trl_papo.tasks.kinds import has_cell
from trl_papo.tasks.sources import GENERATED

COUNT, TEST_ROWS, TRAIN_ROWS = 4, 500, 4000


def _listed(text: str) -> list[int] | None:
    """Read a list of whole numbers, or give None if the text has anything else."""
    listed = text.strip().removesuffix(".").strip("[]() ")
    words = re.split(r"\s*[,;]\s+|;|\s+" if re.search(r"[\s;]", listed) else ",", listed)  # so "1,500 20" is refused
    return list(map(int, words)) if all(re.fullmatch("-?(0|[1-9][0-9]{0,17})", word) for word in words) else None


def _numbers(value: object) -> list[int]:
    if len(numbers := _listed(str(value)) or []) < 2:
        raise ValueError("it must list two or more whole numbers, such as 47 12 85")
    return numbers


def _scores(
    completions: Sequence[Completion], numbers: Sequence[object], judge: Callable[[list[int], list[int]], float]
) -> list[float | None]:
    """Judge the numbers of each reply against those of its row, in order. A row of another task gets None."""
    scores: list[float | None] = []
    for place, (cell, completion) in enumerate(zip(numbers, completions, strict=True), start=1):
        if has_cell(row := {"numbers": cell}, "numbers"):
            given = read_cell(Record(row, f"row {place} of a batch"), _numbers, "numbers")
            scores.append(judge(_listed(without_thought(completion)) or [], sorted(given)))
        else:
            scores.append(None)
    return scores


def sorting_format(completions: Sequence[Completion], numbers: Sequence[object], **_: object) -> list[float | None]:
    """Give 1 for writing each of the given numbers once, in any order, and nothing else."""
    return _scores(completions, numbers, lambda reply, right: float(sorted(reply) == right))


def sorting_reward(completions: Sequence[Completion], numbers: Sequence[object], **_: object) -> list[float | None]:
    """Give the share of places that have the right number."""
    return _scores(completions, numbers, lambda reply, right: fmean(starmap(eq, zip_longest(reply, right))))


@cache
def _generated() -> list[Record]:
    """Make lists of different two-digit numbers. No two lists have the same numbers, in whatever order."""
    rng = random.Random(0)
    lists: dict[frozenset[int], list[int]] = {}
    while len(lists) < TEST_ROWS + TRAIN_ROWS:
        lists.setdefault(frozenset(numbers := rng.sample(range(10, 100), COUNT)), numbers)
    return [Record({"numbers": each}, f"generated list {place}") for place, each in enumerate(lists.values(), start=1)]


def _generated_split(name: str) -> list[Record]:
    if name not in ("train", "test"):
        raise PapoError(f"The generated lists have the splits 'train' and 'test', and no {name!r}.")
    return _generated()[:TRAIN_ROWS] if name == "train" else _generated()[TRAIN_ROWS:]


class Sorting(Task):
    name = "sorting"
    template = "Sort {numbers} from smallest to largest:"
    prefill = ""

    def records(self, split: Split) -> list[Record]:
        if self.options.dataset_name not in (None, GENERATED):
            return super().records(split)
        part = "test" if split == "test" else "train"
        setting = f"dataset_{part}_split"
        return sliced(_generated_split, getattr(self.options, setting) or part, setting)

    def generated_rows(self, split: Split) -> list[Row]:
        return self._read(split) if split == "test" else self.training_part(self._training_rows, split)

    def read_row(self, record: Record) -> Row:
        return {"numbers": " ".join(map(str, read_cell(record, _numbers, "numbers")))}

    def problem(self, row: Row) -> str:
        return str(sorted(_numbers(row["numbers"])))

    def worked_reply(self, record: Record) -> str:
        """Lead with a space, so that each number is the same token as in the prompt."""
        return "".join(f" {number}" for number in sorted(read_cell(record, _numbers, "numbers")))

    def rewards(self) -> list[Reward]:
        return [sorting_format, sorting_reward]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        scores = sorting_reward(completions, [row["numbers"] for row in rows])
        return [Grade(float(score == 1), float(score == 1)) for score in scores]

    def parse_answer(self, completion: str) -> str | None:
        numbers = _listed(without_thought(completion))
        return None if numbers is None else " ".join(map(str, numbers))
