"""Running sums modulo 3, so that `1120` gives `1211`. Each token needs the one before it, as steps of a proof do."""

import random
from itertools import accumulate

from numpy import base_repr
from toy import PROBLEMS, Toy

LENGTH = 16


class Chain(Toy):
    """The teacher forgets to add a 2."""

    name = "chain"
    parts = {"test": (0, 1000), "train": (1000, 21_000), "validation": (21_000, 21_200), "tuning": (21_200, PROBLEMS)}

    @staticmethod
    def draw(rng: random.Random) -> str:
        return base_repr(rng.randrange(3**LENGTH), 3).zfill(LENGTH)

    @staticmethod
    def solve(problem: str, slips: float = 0.0, rng: random.Random | None = None) -> str:
        terms = (0 if digit == "2" and rng and rng.random() < slips else int(digit) for digit in problem)
        return "".join(str(total % 3) for total in accumulate(terms))


class GradedChain(Chain):
    """The reward is the share of digits that follow from the digit before them."""

    name = "graded_chain"

    def credit(self, problem: str, reply: str) -> float:
        digits = "".join(filter(str.isdigit, reply))
        steps = zip("0" + digits, problem, digits, strict=False)
        return sum((int(before) + int(term)) % 3 == int(after) for before, term, after in steps) / LENGTH
