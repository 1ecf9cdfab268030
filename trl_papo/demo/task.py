"""Countdown with three numbers up to 12, plus and minus, and one token for each number."""

import random

from trl_papo.tasks import Row
from trl_papo.tasks.countdown import Countdown, generate_puzzles
from trl_papo.tasks.sources import Split

LARGEST, OPERATORS = 12, "+-"
WORDS = (*map(str, range(1, LARGEST + 1)), *OPERATORS, "=", "<answer>", "</answer>")
CANVAS = 8  # two tags, three numbers, two operators and the end of text
_PUZZLES, _HELD_OUT = 792, 150  # held out twice: for validation and for test


class TinyCountdown(Countdown):
    prefill = ""

    def rows(self, split: Split) -> list[Row]:
        """The splits share no puzzle."""
        puzzles = generate_puzzles(_PUZZLES, seed=0, largest=LARGEST, operators=OPERATORS)
        random.Random(0).shuffle(puzzles)
        parts = {"validation": puzzles[:_HELD_OUT], "test": puzzles[_HELD_OUT : 2 * _HELD_OUT]}
        return parts.get(split, puzzles[2 * _HELD_OUT :])

    def prompt(self, row: Row) -> str:
        return f"{' '.join(map(str, sorted(row['nums'], reverse=True)))} = {row['target']}"

    def format_examples(self, count: int, seed: int) -> list[Row]:
        """Training puzzles with answers that are well formed and random, so they teach the format and no arithmetic."""
        rng, rows, examples = random.Random(seed), self.rows("train"), []
        for row in rng.choices(rows, k=count):
            (a, b, c), (first, second) = rng.sample(row["nums"], 3), rng.choices(OPERATORS, k=2)
            examples.append({"prompt": self.prompt(row), "completion": f"<answer>{a}{first}{b}{second}{c}</answer>"})
        return examples
