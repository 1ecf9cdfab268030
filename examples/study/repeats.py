"""Each run of equal digits becomes one digit, so that `0011120` gives `0120`. Replies differ in length."""

import random
from difflib import SequenceMatcher

from toy import Toy

LENGTH = 11


class Repeats(Toy):
    """The teacher leaves a repeated 2 in. A reply is rewarded by how much of it matches the answer."""

    name, slips = "repeats", 0.7

    @staticmethod
    def draw(rng: random.Random) -> str:
        return "".join(rng.choices("0122", k=LENGTH))

    @staticmethod
    def solve(problem: str, slips: float = 0.0, rng: random.Random | None = None) -> str:
        pairs = zip(" " + problem, problem, strict=False)
        kept = (digit for before, digit in pairs if digit != before or (digit == "2" and rng and rng.random() < slips))
        return "".join(kept)

    def credit(self, problem: str, reply: str) -> float:
        return SequenceMatcher(None, self.solve(problem), reply).ratio()
