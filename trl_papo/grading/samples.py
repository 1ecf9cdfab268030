"""What several samples of one problem say: the chance that one of k is right, and how their vote fares."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import fmean
from typing import TypeVar

T = TypeVar("T")


def grouped(values: Sequence[T], keys: Sequence[Hashable]) -> dict[Hashable, list[T]]:
    """Gather the values under their keys, in the order in which each key first appears."""
    groups: dict[Hashable, list[T]] = defaultdict(list)
    for value, key in zip(values, keys, strict=True):
        groups[key].append(value)
    return dict(groups)


def pass_at(k: int, scores: Sequence[float]) -> float:
    """Return the best score among k samples, averaged over every way to pick k of them.

    For c right samples of n, this is the unbiased estimate 1 - C(n - c, k) / C(n, k).
    """
    subsets = math.comb(len(scores), k)
    return math.fsum(score * (math.comb(below, k - 1) / subsets) for below, score in enumerate(sorted(scores)))


def majority(answers: Sequence[Hashable | None], scores: Sequence[float]) -> float:
    """Return the mean score of the samples that gave the commonest answer.

    Tied answers count equally, as if one were drawn by lot. None has no vote, and a problem with no vote scores 0.
    """
    groups = [own for answer, own in grouped(scores, answers).items() if answer is not None]
    most = max(map(len, groups), default=0)
    return fmean(score for own in groups if len(own) == most for score in own) if most else 0.0
