"""Running sums: a task in which every token needs the one before it, as the steps of a proof do."""

import random
from itertools import accumulate

from numpy import base_repr

from trl_papo.tasks.base import Grade, Task

BASE, LENGTH = 3, 16


def right_steps(completions, terms, **_):
    """The share of digits that follow from the digit before them."""

    def share(answer, terms):
        steps = zip("0" + answer, terms, answer, strict=False)
        return sum((int(before) + int(term)) % BASE == int(after) for before, term, after in steps) / LENGTH

    return [share("".join(filter(str.isdigit, answer)), own) for answer, own in zip(completions, terms, strict=True)]


class RunningSums(Task):
    """The prompt is 16 digits, and the answer their running sums modulo 3."""

    name, template, prefill = "running_sums", "{terms}", ""

    def rows(self, split):
        """The splits share no prompt."""
        numbers = random.Random(0).sample(range(BASE**LENGTH), 21_200)
        part = {"train": numbers[1000:21_000], "test": numbers[:1000], "validation": numbers[21_000:]}[split]
        return [{"terms": base_repr(number, BASE).zfill(LENGTH)} for number in part]

    def prompt(self, row):
        return row["terms"]

    def read_row(self, record):
        raise NotImplementedError("The rows are generated.")

    def rewards(self):
        return [right_steps]

    def grade(self, rows, completions):
        shares = right_steps(completions, [row["terms"] for row in rows])
        return [Grade(share, float(share == 1)) for share in shares]

    def parse_answer(self, completion):
        return completion

    def blind_answers(self, rows):
        """No two prompts share an answer, so any right answer is as good as another."""
        return [["".join(str(total % BASE) for total in accumulate(map(int, rows[0]["terms"])))] * len(rows)]

    def examples(self, slips=0.0):
        """For SFT. With probability `slips`, the teacher forgets to add a 2."""
        rng = random.Random(0)

        def add(total, term):
            return total if term == 2 and rng.random() < slips else (total + term) % BASE

        sums = ((row["terms"], accumulate(map(int, row["terms"]), add, initial=0)) for row in self.rows("train"))
        return [{"prompt": terms, "completion": "".join(map(str, totals))[1:]} for terms, totals in sums]


class CheckedSums(RunningSums):
    """The reward says only whether every digit is right."""

    def rewards(self):
        def all_right(completions, terms, **_):
            return [float(share == 1) for share in right_steps(completions, terms)]

        return [all_right]
