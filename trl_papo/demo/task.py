"""Running totals: the prompt `5 +3 -1` has the answer `5 8 7`. Each total needs the one before it."""

import random
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

from trl_papo.data import Record
from trl_papo.data.splits import Split
from trl_papo.errors import PapoError
from trl_papo.tasks import Row, TaskOptions
from trl_papo.tasks.base import Grade, Reward, Task

TERMS, SUBTRACTIONS, LARGEST = 8, 3, 4
CANVAS = TERMS + 1  # a token for each total, and the end of text
SLIP_RATE = 0.6  # above a half, so that the mistake is what a model of the teacher most likely writes
WORDS = (*map(str, range(TERMS * LARGEST + 1)), *(f"{sign}{n}" for sign in "+-" for n in range(1, LARGEST + 1)))
_TRAINING, _HELD_OUT = 20_000, 500


def terms_of(problem: str) -> list[int]:
    return [int(term) for term in problem.split()]


def totals_of(terms: Sequence[int]) -> str:
    return " ".join(map(str, accumulate(terms)))


def all_totals_right(completions: Sequence[str], problem: Sequence[str], **kwargs: object) -> list[float]:
    return [float(text.strip() == totals_of(terms_of(own))) for text, own in zip(completions, problem, strict=True)]


def prompt_blind_score(rows: Sequence[Row]) -> float:
    """The most that one answer, given to every row, can score. A row has one right answer, so it is the commonest."""
    return max(Counter(totals_of(terms_of(row["problem"])) for row in rows).values()) / len(rows)


@lru_cache(maxsize=1)
def _problems(seed: int) -> tuple[str, ...]:
    """Make problems that are all different, and have no total below zero."""
    rng, found = random.Random(seed), dict[str, None]()
    while len(found) < _TRAINING + 2 * _HELD_OUT:
        minus = rng.sample(range(1, TERMS), SUBTRACTIONS)
        terms = [rng.randint(1, LARGEST) * (-1 if place in minus else 1) for place in range(TERMS)]
        if min(accumulate(terms)) >= 0:
            found[" ".join(f"{term:+}" for term in terms).removeprefix("+")] = None
    return tuple(found)


class RunningTotals(Task):
    """Each seed has problems of its own. It is the data's config, so that a run's records hold it."""

    name, template, prefill = "running_totals", "{problem}", ""

    @classmethod
    def seeded(cls, seed: int) -> "RunningTotals":
        return cls(TaskOptions(dataset_config=str(seed)))

    @property
    def seed(self) -> int:
        return int(self.options.dataset_config or 0)

    def rows(self, split: Split) -> list[Row]:
        parts = {"validation": slice(_HELD_OUT), "test": slice(_HELD_OUT, 2 * _HELD_OUT)}
        problems = _problems(self.seed)[parts.get(split, slice(2 * _HELD_OUT, None))]
        return [{"problem": problem} for problem in problems]

    def careless_examples(self) -> list[Row]:
        """The training problems as a teacher answers them who often adds where it should subtract."""
        rng, examples = random.Random(self.seed), []
        for row in self.rows("train"):
            read = [abs(term) if rng.random() < SLIP_RATE else term for term in terms_of(row["problem"])]
            examples.append({"prompt": row["problem"], "completion": totals_of(read)})
        return examples

    def read_row(self, record: Record) -> Row:
        raise PapoError("The demo makes its own problems, and reads no file.")

    def rewards(self) -> list[Reward]:
        return [all_totals_right]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        return [Grade(right, right) for right in all_totals_right(completions, [row["problem"] for row in rows])]

    def parse_answer(self, completion: str) -> str | None:
        return completion.strip() or None
