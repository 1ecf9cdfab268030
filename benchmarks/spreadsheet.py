"""A row of spreadsheet cells: a task in which the order of filling in matters.

A cell holds a digit, or a formula such as `<2` (its left neighbour plus 2) or `>1` (its right neighbour plus 1), modulo
3. The answer is every cell's value, so `>1 >2 1 <1` gives `1012`. A cell is easy once its neighbour is known, and that
neighbour may lie to its right.
"""

import random
from collections import Counter
from functools import cache

from trl_papo.tasks.base import Grade, Task

BASE, CELLS, NUMBERS = 3, 12, 2
WORDS = [f"{side}{digit}" for side in ("", "<", ">") for digit in range(BASE)]


def values(cells, slips=0.0, rng=None):
    """With probability `slips`, a 2 is forgotten."""

    @cache
    def value(place):
        side, digit = cells[place][:-1], int(cells[place][-1])
        if not side:
            return digit
        forgotten = digit == 2 and slips and rng.random() < slips
        return (value(place + (1 if side == ">" else -1)) + digit * (not forgotten)) % BASE

    return "".join(str(value(place)) for place in range(len(cells)))


@cache
def _sheets():
    rng, found = random.Random(0), {}
    while len(found) < 21_200:
        numbers = sorted(rng.sample(range(CELLS), NUMBERS))
        border = rng.randrange(*numbers)  # the last cell that leads to the first number
        sources = [numbers[place > border] for place in range(CELLS)]
        sides = ["" if source == place else "<>"[source > place] for place, source in enumerate(sources)]
        found[" ".join(f"{side}{rng.randrange(BASE)}" for side in sides)] = None
    return [{"cells": cells} for cells in found]


def all_right(completions, cells, **_):
    return [float(text == values(own.split())) for text, own in zip(completions, cells, strict=True)]


class Spreadsheet(Task):
    name, template, prefill = "spreadsheet", "{cells}", ""

    def rows(self, split):
        """The splits share no prompt."""
        return _sheets()[{"test": slice(1000), "validation": slice(1000, 1200), "train": slice(1200, None)}[split]]

    def read_row(self, record):
        raise NotImplementedError("The rows are generated.")

    def rewards(self):
        return [all_right]

    def grade(self, rows, completions):
        return [Grade(right, right) for right in all_right(completions, [row["cells"] for row in rows])]

    def parse_answer(self, completion):
        return completion

    def blind_answers(self, rows):
        ((commonest, _),) = Counter(values(row["cells"].split()) for row in rows).most_common(1)
        return [[commonest] * len(rows)]

    def examples(self, slips=0.0):
        rng = random.Random(0)
        return [
            {"prompt": row["cells"], "completion": values(row["cells"].split(), slips, rng)}
            for row in self.rows("train")
        ]
