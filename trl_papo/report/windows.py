"""Cuts a logged figure into windows that are long enough to judge, and gives each its mean and its noise."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import dist, fsum, sqrt
from typing import Self

from trl_papo.report.runs import LogLine
from trl_papo.runs.storage import finite

PROMPTS, LINES = 64, 3  # the least that a window holds
GROWTH = 20  # a window is at least the last 20th of the run so far, so that a long run gets few more looks
OVERLAP = 4  # so many windows end within the length of one
_PACE = (
    "generation_batch_size",
    "num_generations",
    "steps_per_generation",
    "num_iterations",
    "gradient_accumulation_steps",
)


@dataclass(frozen=True)
class Window:
    """A stretch of updates, `after` one and through `step`."""

    after: int
    step: int
    mean: float
    low: float  # the lower quartile of the lines
    prompts: float  # on which the mean rests
    spread: float  # the standard deviation of single rollouts, where that is logged
    noise: float  # the standard deviation of the mean, were it of one prompt

    def errors_from(self, other: Self) -> float:
        """Return by how many standard errors this mean is above the other's, taking the greater noise for both."""
        noise = max(self.noise, other.noise, 1e-6 * abs(self.mean), 1e-30)  # rounding is no change
        return (self.mean - other.mean) / (noise * sqrt(1 / self.prompts + 1 / other.prompts))


@dataclass(frozen=True)
class Pace:
    """How many prompts a run rolls out."""

    an_update: float
    a_cycle: float


def pace_of(log: Sequence[LogLine], settings: Mapping[str, object]) -> Pace:
    """Read the pace from a run's settings. Without them, each logged reward counts as one prompt's."""
    values = [finite(settings.get(name)) or 0 for name in _PACE]
    if min(values) > 0:
        rollouts, group, steps, iterations, accumulated = values
        return Pace(rollouts / group * accumulated / (steps * iterations), rollouts / group)
    rewarded = [line.step for line in log if "reward" in line.metrics]
    return Pace(max(1, len(rewarded)) / max([1, *rewarded]), 1)


class Series:
    """One logged figure. No window depends on a later line, so a growing log only gains windows."""

    def __init__(self, log: Sequence[LogLine], key: str, pace: Pace) -> None:
        lines = [line for line in log if key in line.metrics and line.step > 0]
        self._steps, self._pace = [0, *(line.step for line in lines)], pace
        self._values = [line.metrics[key] for line in lines]
        self._spreads = [line.metrics.get(f"{key}_std", 0.0) for line in lines]

    def opening(self) -> Window | None:
        """Return the run's start. It is shorter than other windows, since a fault can take hold at once."""
        end = bisect_right(self._steps, PROMPTS / OVERLAP / self._pace.an_update) - 1
        return self._between(0, max(1, end)) if self._values else None

    def until(self, step: int) -> Window | None:
        """Return the window that ends with the last line up to `step`, if the log is long enough for one."""
        end = bisect_right(self._steps, step) - 1
        length = max(PROMPTS / self._pace.an_update, self._steps[end] / GROWTH)
        start = min(end - LINES, bisect_right(self._steps, self._steps[end] - length) - 1)
        return self._between(start, end) if start >= 0 else None

    def windows(self) -> list[Window]:
        """Return overlapping windows along the whole log."""
        found, due = [], PROMPTS / self._pace.an_update
        for step in self._steps:
            if step >= due and (window := self.until(step)):
                found.append(window)
                due = step + (step - window.after) / OVERLAP
        return found

    def _between(self, start: int, end: int) -> Window:
        values, count = self._values[start:end], end - start
        mean = fsum(value / count for value in values)
        spread = dist(self._spreads[start:end], [0.0] * count) / sqrt(count)
        prompts = max((self._steps[end] - self._steps[start]) * self._pace.an_update, count * self._pace.a_cycle)
        # A group's rollouts are alike, so they count as one. Differences between cycles show only from line to line.
        between = dist(values, [mean] * count) / sqrt(max(1, count - 1)) * sqrt(prompts / count)
        low = sorted(values)[(count - 1) // 4]
        return Window(self._steps[start], self._steps[end], mean, low, prompts, spread, max(spread, between))
