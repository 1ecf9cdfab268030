"""Countdown: reach a target with given numbers and the four operations."""

import itertools
import math
import random
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from trl_papo.data import Record, parse_number
from trl_papo.data.cells import read_cell
from trl_papo.data.record import Row
from trl_papo.data.splits import Split
from trl_papo.errors import PapoError
from trl_papo.grading.arithmetic import (
    MAX_NUMBERS,
    OPERATIONS,
    evaluate,
    expression_score,
    final_expression,
    paper_expression,
)
from trl_papo.grading.final import untagged
from trl_papo.grading.replies import Completion, without_thought
from trl_papo.tasks.base import Grade, Reward, Task
from trl_papo.tasks.kinds import on_own_rows
from trl_papo.tasks.prompts import reply_format
from trl_papo.tasks.sources import D1_DATA, HubSource, PinnedFile

GENERATED_TRAIN_ROWS = 20_000
GENERATED_TEST_ROWS = 256


def countdown_reward(
    completions: Sequence[Completion], nums: Sequence[Sequence[int]], target: Sequence[int], **kwargs: object
) -> list[float | None]:
    """Give 1 for reaching the target, and 0.1 for using exactly the given numbers and missing it."""

    def score(rows: list[Row], replies: list[str]) -> list[float]:
        pairs = zip(rows, replies, strict=True)
        return [expression_score(final_expression(reply), row["nums"], row["target"]) for row, reply in pairs]

    columns = kwargs | {"nums": list(nums), "target": list(target)}
    return on_own_rows("countdown", completions, columns, Countdown().read_row, score)


def _reachable(nums: tuple[int, ...], operators: str) -> set[tuple[int, int]]:
    """The value of every expression that uses each number once, as unreduced pairs: Fraction is far slower."""
    if len(nums) == 1:
        return {(nums[0], 1)}
    values = set()
    for chosen in range(1, 2 ** (len(nums) - 1)):  # each way to part the numbers in two
        left = tuple(number for index, number in enumerate(nums) if chosen >> index & 1)
        right = tuple(number for index, number in enumerate(nums) if not chosen >> index & 1)
        for (a, b), (c, d) in itertools.product(_reachable(left, operators), _reachable(right, operators)):
            if "+" in operators:
                values.add((a * d + c * b, b * d))
            if "-" in operators:
                values.update([(a * d - c * b, b * d), (c * b - a * d, b * d)])
            if "*" in operators:
                values.add((a * c, b * d))
            if "/" in operators:
                values.update(pair for pair in [(a * d, b * c), (b * c, a * d)] if pair[1])
    return values


def _number_sets(rng: random.Random, numbers: int, largest: int) -> Iterator[tuple[int, ...]]:
    """Every multiset of `numbers` values up to `largest`, once, in random order."""
    seen: set[tuple[int, ...]] = set()
    total = math.comb(largest + numbers - 1, numbers)
    while len(seen) < total:
        picks = sorted(rng.sample(range(1, largest + numbers), numbers))  # stars and bars: uniform over multisets
        if (nums := tuple(pick - index for index, pick in enumerate(picks))) not in seen:
            seen.add(nums)
            yield nums


def generate_puzzles(
    count: int, seed: int, *, numbers: int = 3, largest: int = 100, operators: str = "+-*/"
) -> list[Row]:
    """Solvable puzzles, distinct by sorted numbers and target, all from 1 to `largest`.

    A smaller `count` with the same seed gives the start of the same list.
    """
    if count < 0 or not 2 <= numbers <= 5 or largest < 1 or not operators or set(operators) - set(OPERATIONS):
        raise PapoError(
            f"cannot generate count={count} puzzles with numbers={numbers}, largest={largest}, "
            f"operators={operators!r}; use 2 to 5 numbers, a positive largest and operators from '+-*/'."
        )
    possible = math.comb(largest + numbers - 1, numbers) * largest
    rng = random.Random(seed)

    def puzzles() -> Iterator[Row]:
        spare: list[tuple[tuple[int, ...], int]] = []  # a set's other targets wait until every set has had a turn
        for nums in _number_sets(rng, numbers, largest):
            targets = sorted({a // b for a, b in _reachable(nums, operators) if a % b == 0 and 1 <= a // b <= largest})
            rng.shuffle(targets)
            spare += [(nums, target) for target in targets[1:]]
            if targets:
                yield {"nums": rng.sample(nums, numbers), "target": targets[0]}
        rng.shuffle(spare)
        for nums, target in spare:
            yield {"nums": rng.sample(nums, numbers), "target": target}

    if count <= possible:
        rows = list(itertools.islice(puzzles(), count))
        if (possible := len(rows)) == count:
            return rows
    raise PapoError(
        f"count={count}: at most {possible} puzzles exist with {numbers} numbers up to {largest} "
        f"and operators {operators!r}; ask for fewer or raise largest."
    )


def _whole_number(value: object) -> int:
    number = parse_number(untagged(value))
    if number.denominator != 1 or abs(number) >= 2**63:
        raise ValueError(f"{value!r} is not a whole number of at most 18 digits")
    return int(number)


def _numbers(value: object) -> list[int]:
    if isinstance(value, str):
        listed = value.strip().strip("[]()").strip()
        # With a space or semicolon between the numbers, a bare comma can only group thousands.
        value = re.split(r"\s*[,;]\s+|\s*;|\s+" if re.search(r"[\s;]", listed) else ",", listed)
        if any(re.fullmatch(r"0[0-9]+", item) or "," in item for item in value):
            raise ValueError("a comma could separate numbers or group thousands; write a list such as 1000, 25, 3")
    if not isinstance(value, list | tuple) or not 2 <= len(value) <= MAX_NUMBERS:
        raise ValueError(f"it must list 2 to {MAX_NUMBERS} numbers, such as 30,100,93")
    nums = [_whole_number(item) for item in value]
    if min(nums) < 0:
        raise ValueError("the numbers cannot be negative")
    return nums


class Countdown(Task):
    name = "countdown"
    template = (
        "Numbers: {nums}\nTarget: {target}\n\n"
        "Write an expression that equals the target. Use each number exactly once, "
        "and only +, -, *, / and brackets.\n\n"
    ) + reply_format("the expression alone, with no equals sign")
    train_source = HubSource("Jiayi-Pan/Countdown-Tasks-3to4", keep=lambda row: len(row.get("nums", ())) == 3)
    test_source = PinnedFile(
        f"{D1_DATA}/countdown_cd3_test.jsonl", "9916f614621e26fb2b035ed4ea641e35e4fff0d533bb9b9c7bcaaa61017d88c6"
    )

    def generated_rows(self, split: Split) -> list[Row]:
        if split == "test":
            return generate_puzzles(GENERATED_TEST_ROWS, seed=0)
        return self.training_part(self._generated, split)

    @cached_property
    def _generated(self) -> list[Row]:
        return generate_puzzles(GENERATED_TEST_ROWS + GENERATED_TRAIN_ROWS, seed=0)[GENERATED_TEST_ROWS:]

    def read_row(self, record: Record) -> Row:
        return {
            "nums": read_cell(record, _numbers, "nums", "input"),
            "target": read_cell(record, _whole_number, "target", "output"),
        }

    def rewards(self) -> list[Reward]:
        return [countdown_reward]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        grades = []
        for row, raw in zip(rows, completions, strict=True):
            found = paper_expression(raw), final_expression(without_thought(raw))
            grades.append(Grade(*(float(expression_score(each, row["nums"], row["target"]) == 1) for each in found)))
        return grades

    def problem(self, row: Row) -> str:
        return f"{sorted(row['nums'])} {row['target']}"

    def parse_answer(self, completion: str) -> str | None:
        expression = final_expression(without_thought(completion))
        return None if expression is None or evaluate(expression) is None else "".join(expression.split())

    def votes(self, row: Row, completions: Sequence[str]) -> list[str | None]:
        """Take expressions that make the same value of the same numbers for one answer."""
        answers = map(self.parse_answer, completions)
        return [each and f"{evaluate(each)} of {sorted(re.findall('[0-9]+', each))}" for each in answers]
