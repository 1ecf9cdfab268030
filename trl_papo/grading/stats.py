"""How far a mean score can be trusted."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

_Z = statistics.NormalDist().inv_cdf(0.975)
ENOUGH_ROWS = 30  # for the normal interval


def interval(scores: Sequence[float]) -> tuple[float, float]:
    """A 95% interval for the mean of scores from 0 to 1.

    Wilson's for right-or-wrong scores. Partial scores get the normal interval, or Wilson's, which is wider, where
    they are too few or too alike to show their spread.
    """
    n = len(scores)
    if n == 0:
        return 0.0, 1.0
    mean = statistics.fmean(scores)
    distinct = set(scores)
    if distinct <= {0, 1} or len(distinct) == 1 or n < ENOUGH_ROWS:
        shrink = 1 + _Z**2 / n
        centre = (mean + _Z**2 / (2 * n)) / shrink
        half = _Z * math.sqrt(mean * (1 - mean) / n + _Z**2 / (4 * n**2)) / shrink
    else:
        centre, half = mean, _Z * statistics.stdev(scores) / math.sqrt(n)
    return min(mean, max(0.0, centre - half)), max(mean, min(1.0, centre + half))


@dataclass(frozen=True)
class Mean:
    """Of the `n` scores that are not None, with a 95% interval. All three are None where there is no such score."""

    mean: float | None
    low: float | None
    high: float | None
    n: int

    @classmethod
    def of(cls, scores: Sequence[float | None]) -> "Mean":
        """A reward has no known range. It is taken to be from 0 to 1, widened to hold every score."""
        if not (known := [score for score in scores if score is not None]):
            return cls(None, None, None, 0)
        least, span = min(0, *known), max(1, *known) - min(0, *known)
        low, high = interval([(score - least) / span for score in known])
        return cls(statistics.fmean(known), least + span * low, least + span * high, len(known))

    def __str__(self) -> str:
        return "no row scored" if self.mean is None else f"{self.mean:.3f} ({self.low:.3f} to {self.high:.3f})"


@dataclass(frozen=True)
class Change:
    """Two means over the same rows, and a 95% interval for their difference; None where the rows are too few."""

    before: float
    after: float
    low: float | None
    high: float | None


def paired_change(before: Sequence[float], after: Sequence[float]) -> Change:
    """The normal interval of the rows' own differences, in which a row's difficulty cancels out."""
    differences = [second - first for first, second in zip(before, after, strict=True)]
    means = statistics.fmean(before), statistics.fmean(after)
    if len(differences) < ENOUGH_ROWS:
        return Change(*means, None, None)
    centre, half = statistics.fmean(differences), _Z * statistics.stdev(differences) / math.sqrt(len(differences))
    return Change(*means, centre - half, centre + half)
