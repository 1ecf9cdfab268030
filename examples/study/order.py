"""A row of spreadsheet cells, in which the order of filling in matters.

A cell holds a digit, or a formula such as `<2` (its left neighbour plus 2) or `>1` (its right neighbour plus 1), modulo
3. The answer is every cell's value, so `>1 >2 1 <1` gives `1012`. A cell is easy once its neighbour is known, and that
neighbour may lie to its right.
"""

import random
from functools import cache

from toy import Toy

CELLS = 12


class Order(Toy):
    """The teacher forgets to add a 2."""

    name = "order"

    @staticmethod
    def draw(rng: random.Random) -> str:
        numbers = sorted(rng.sample(range(CELLS), 2))
        border = rng.randrange(*numbers)  # the last cell that leads to the first number
        sources = [numbers[place > border] for place in range(CELLS)]
        sides = ["" if source == place else "<>"[source > place] for place, source in enumerate(sources)]
        return " ".join(f"{side}{rng.randrange(3)}" for side in sides)

    @staticmethod
    def solve(problem: str, slips: float = 0.0, rng: random.Random | None = None) -> str:
        cells = problem.split()

        @cache
        def value(place: int) -> int:
            side, digit = cells[place][:-1], int(cells[place][-1])
            if not side:
                return digit
            forgotten = digit == 2 and rng and rng.random() < slips
            return (value(place + (1 if side == ">" else -1)) + digit * (not forgotten)) % 3

        return "".join(str(value(place)) for place in range(len(cells)))
