"""What the study's tasks share: generated problems, one right answer each, and a careless teacher.

Run this file with a folder and a seed, to write a tiny random model that can read all of them:

    python examples/study/toy.py runs/toy/random 0
"""

import random
import sys
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from trl_papo.data import Record
from trl_papo.tasks import Grade, Row, Task
from trl_papo.tasks.base import Reward

WORDS = [f"{side}{digit}" for side in ("", "<", ">") for digit in range(3)]
PROBLEMS = 21_400


class Toy(Task):
    """A task whose problems and answers are strings of digits. `sft` teaches its answers with mistakes in them."""

    template, prefill = "{problem}", ""
    parts = {"test": (0, 1000), "validation": (1000, 1200), "train": (1200, 21_200), "tuning": (21_200, PROBLEMS)}
    most_rows = {"train": 1000, "test": 300}  # for RL and `eval`, which keeps a run short. `sft` has all
    slips = 0.55  # above a half, so that the mistake is what a model of the teacher most likely writes

    @staticmethod
    @abstractmethod
    def draw(rng: random.Random) -> str:
        """Make a problem."""

    @staticmethod
    @abstractmethod
    def solve(problem: str, slips: float = 0.0, rng: random.Random | None = None) -> str:
        """Give a problem's answer. With `slips`, that is the chance of a mistake wherever one can be made."""

    def credit(self, problem: str, reply: str) -> float:
        """Reward a reply. By default it must be right as a whole."""
        return float(reply == self.solve(problem))

    @classmethod
    @cache
    def problems(cls) -> list[str]:
        """List the problems of all splits. No two are the same."""
        rng, found = random.Random(0), {}
        while len(found) < PROBLEMS:
            found[cls.draw(rng)] = None
        return list(found)

    def problems_of(self, split: str) -> list[str]:
        """With `dataset_config: tuning`, validation has other problems, on which settings can be picked."""
        part = "tuning" if split == "validation" and self.options.dataset_config == "tuning" else split
        problems = self.problems()[slice(*self.parts[part])]
        return problems[: self.options.validation_size] if split == "validation" else problems

    def rows(self, split: str) -> list[Row]:
        return [{"problem": problem} for problem in self.problems_of(split)[: self.most_rows.get(split)]]

    def records(self, split: str) -> list[Record]:
        rng = random.Random(0)
        rows = ({"problem": each, "reply": self.solve(each, self.slips, rng)} for each in self.problems_of(split))
        return [Record(row, f"{split} problem {number}") for number, row in enumerate(rows, start=1)]

    def read_row(self, record: Record) -> Row:
        return {"problem": record.values["problem"]}

    def worked_reply(self, record: Record) -> str:
        return record.values["reply"]

    def prompt(self, row: Row) -> str:
        return row["problem"]

    def rewards(self) -> list[Reward]:
        def credit(completions: Sequence[str], problem: Sequence[str], **_: object) -> list[float]:
            return list(map(self.credit, problem, completions))

        return [credit]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        pairs = zip((row["problem"] for row in rows), completions, strict=True)
        return [Grade(self.credit(problem, reply), float(reply == self.solve(problem))) for problem, reply in pairs]

    def parse_answer(self, completion: str) -> str | None:
        return completion or None


if __name__ == "__main__":
    from trl_papo.demo.model import write_model

    write_model(Path(sys.argv[1]), WORDS, seed=int(sys.argv[2]))
