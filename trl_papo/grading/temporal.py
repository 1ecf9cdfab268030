"""Reads the answer in every step's prediction: TSE-Vote, and temporal semantic entropy (TSE)."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

from trl_papo.grading.thoughts import as_begun

Parser = Callable[[str], str | None]
Answers = Sequence[str | None]  # one for each step; None where nothing parses

# The weight of step s of T.
VOTE_WEIGHTS: dict[str, Callable[[int, int], float]] = {
    "fixed": lambda step, steps: 1.0,
    "linear": lambda step, steps: (step + 1) / steps,
    "exp": lambda step, steps: math.exp(5 * step / steps),
}


def step_answers(predictions: Sequence[str], parse: Parser, opened: bool = False) -> list[str | None]:
    """Parse each step's answer. `opened` says that the prompt has opened a thought."""
    parse = cache(parse)  # most steps repeat the one before
    return [parse(as_begun(text, opened)) for text in predictions]


def winning_step(answers: Answers, weighting: str) -> int | None:
    """The last step that gave the answer with the most weight. The later answer wins a tie."""
    totals: dict[str, float] = defaultdict(float)
    last: dict[str, int] = {}
    for step, answer in enumerate(answers):
        if answer is not None:
            totals[answer] += VOTE_WEIGHTS[weighting](step, len(answers))
            last[answer] = step
    return max((round(totals[answer], 9), step) for answer, step in last.items())[1] if last else None


def temporal_entropy(answers: Answers) -> float:
    """The entropy in bits of the second half's answers, with later steps weighing more; log₂ T when there is none."""
    totals: dict[str, float] = defaultdict(float)
    for step, answer in enumerate(answers):
        if answer is not None and step >= len(answers) / 2:
            totals[answer] += math.exp(12.8 * step / len(answers))
    whole = sum(totals.values())
    if not whole:
        return math.log2(len(answers))
    return sum(weight / whole * math.log2(whole / weight) for weight in totals.values())


def consistency_score(answers: Answers) -> float:
    """The spherical score of c = 1 - TSE / log₂ T, from 0 to 1."""
    if len(answers) < 2:  # a single step has no second half
        return 0.0
    c = 1 - temporal_entropy(answers) / math.log2(len(answers))
    return c / math.hypot(c, 1 - c)
