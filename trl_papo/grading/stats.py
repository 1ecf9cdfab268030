"""How far a mean score can be trusted."""

import math
import statistics
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from trl_papo.grading.samples import grouped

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


def sampled_interval(means: Sequence[float]) -> tuple[float, float]:
    """Return a 95% interval for the mean over problems, from each problem's mean over its samples.

    It is Wilson's, extended to values between 0 and 1. Each bound is the mean that these problems would have if
    some were swapped for ones that always fail, or always succeed, and is 1.96 of that mixture's standard errors away.
    So it allows for a rare kind of problem that was not drawn, which the normal interval does not.
    """
    mean, variance, weight = statistics.fmean(means), statistics.pvariance(means), len(means) / _Z**2 + 1

    def reach(room: float) -> float:
        slope = room - variance / room if room > 0 else 0.0
        return min(room, (slope + math.sqrt(slope**2 + 4 * weight * variance)) / (2 * weight))

    return mean - reach(mean), mean + reach(1 - mean)


def problem_means(scores: Sequence[float], problems: Sequence[Hashable]) -> dict[Hashable, float]:
    """Average each problem's scores. `problems` has a key for each score."""
    return {problem: statistics.fmean(own) for problem, own in grouped(scores, problems).items()}


@dataclass(frozen=True)
class Mean:
    """The mean over problems of `n` scores, with a 95% interval. All three are None where there is no score."""

    mean: float | None
    low: float | None
    high: float | None
    n: int

    @classmethod
    def of(cls, scores: Sequence[float | None], problems: Sequence[Hashable] | None = None) -> "Mean":
        """Average the scores that are not None. Those with the same key in `problems` are samples of one problem.

        A reward has no known range. It is taken to be from 0 to 1, widened to hold every score.
        """
        if not (known := [score for score in scores if score is not None]):
            return cls(None, None, None, 0)
        keys = [key for key, score in zip(problems or range(len(scores)), scores, strict=True) if score is not None]
        means = list(problem_means(known, keys).values())
        least, span = min(0, *known), max(1, *known) - min(0, *known)
        bounds = interval if len(means) == len(known) else sampled_interval
        low, high = bounds([(mean - least) / span for mean in means])
        return cls(statistics.fmean(means), least + span * low, least + span * high, len(known))

    def __str__(self) -> str:
        return "no row scored" if self.mean is None else f"{self.mean:.3f} ({self.low:.3f} to {self.high:.3f})"


@dataclass(frozen=True)
class Change:
    """Two means over the same problems, and a 95% interval for their difference; None where they are too few."""

    before: float
    after: float
    low: float | None
    high: float | None


def paired_change(before: Sequence[float], after: Sequence[float]) -> Change:
    """Give the normal interval of the problems' own differences, in which a problem's difficulty cancels out."""
    differences = [second - first for first, second in zip(before, after, strict=True)]
    means = statistics.fmean(before), statistics.fmean(after)
    if len(differences) < ENOUGH_ROWS:
        return Change(*means, None, None)
    centre, half = statistics.fmean(differences), _Z * statistics.stdev(differences) / math.sqrt(len(differences))
    return Change(*means, centre - half, centre + half)
