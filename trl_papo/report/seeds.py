"""The mean of a few seeds' scores, and how far it can be trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache


@dataclass(frozen=True)
class SeedMean:
    """A mean over seeds with Student's 95% interval. One seed has no interval."""

    mean: float
    low: float | None
    high: float | None
    seeds: int

    @classmethod
    def of(cls, scores: Sequence[float], is_share: bool = False) -> "SeedMean":
        """Pool one score for each seed. The interval of a share is cut to lie between 0 and 1."""
        count, mean = len(scores), math.fsum(scores) / len(scores)
        if count == 1:
            return cls(mean, None, None, 1)
        half = student_95(count - 1) * math.dist(scores, [mean] * count) / math.sqrt(count * (count - 1))
        least, most = (0.0, 1.0) if is_share else (-math.inf, math.inf)
        return cls(mean, max(least, mean - half), min(most, mean + half), count)


@cache
def student_95(degrees: int) -> float:
    """Find the t within which Student's distribution lies 95% of the time."""
    low, high = 0.0, math.pi / 2
    for _ in range(50):
        angle = (low + high) / 2
        low, high = (angle, high) if _chance_within(angle, degrees) < 0.95 else (low, angle)
    return math.sqrt(degrees) * math.tan(low)


def _chance_within(angle: float, degrees: int) -> float:
    """With t = √degrees · tan(angle), the chance of |T| < t is a finite series in the angle's cosine."""
    is_odd, total = degrees % 2, 0.0
    term = math.cos(angle) if is_odd else 1.0
    for power in range(is_odd, degrees - 1, 2):
        total, term = total + term, term * math.cos(angle) ** 2 * (power + 1) / (power + 2)
    return (angle + math.sin(angle) * total) * 2 / math.pi if is_odd else math.sin(angle) * total
