"""Turns the runs' logs into the panels that the page draws."""

import math
import re
from dataclasses import dataclass, field

from trl_papo.report.runs import LogLine, Run
from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS

SMOOTH_FROM = 50  # points; a shorter curve is drawn as it is
MAX_POINTS = 1000  # of one drawn line; a panel is narrower than that many pixels

# Log key and title, in the page's order.
_MAIN = {
    "reward": "Reward",
    "process_reward": "Process reward",
    "eval_accuracy": "Evaluation accuracy",
    "completions/mean_length": "Completion length, tokens",
    "kl": "KL to the reference policy",
    "clip_ratio/region_mean": "Share of tokens clipped",
}
_MORE = {
    "eval_reward": "Evaluation reward",
    "reward_std": "Standard deviation of the reward",
    "frac_reward_zero_std": "Share of groups whose rewards are all equal",
    "completions/clipped_ratio": "Share of replies that fill the canvas",
    ACROSS_PROMPTS: "Likeness of replies to different prompts",
    WITHIN_PROMPTS: "Likeness of replies to one prompt",
    "entropy": "Entropy of the trained tokens",
    "drawn_step_entropy": "Entropy at the drawn steps",
    "loss": "Loss",
    "eval_loss": "Evaluation loss",
    "value_loss": "Loss of the value model",
    "cache_gap": "Cache gap, nats a token",
    "grad_norm": "Gradient norm",
    "time/rollout": "Seconds in rollouts",
    "time/rewards": "Seconds in rewards",
    "time/update": "Seconds in updates",
}
_SHARES = ("eval_accuracy", "clip_ratio/region_mean", "frac_reward_zero_std", "completions/clipped_ratio")
# What the libraries log besides: counters, totals, and other views of a value that has its panel.
_MINOR = re.compile(
    r"(eval_)?((completions|clip_ratio|rewards)/.*|num_(input_)?tokens.*|epoch|step(_time)?|learning_rate|total_flos)"
    r"|(train|eval)_(loss|runtime|\w+_per_second|model_preparation_time)|eval_accuracy_.*"
)
MAX_OWN = 40  # keys that this package does not know


@dataclass
class Line:
    x: list[float]
    y: list[float]


@dataclass
class Curve:
    run: int  # index into the page's runs
    line: Line
    raw: Line | None = None  # set where `line` is smoothed
    intervals: list[tuple[float, float] | None] = field(default_factory=list)  # (low, high) at each point of `line`
    labels: list[str] = field(default_factory=list)  # what made each point, where they differ
    is_start: bool = False  # of the model that the run began with
    by_threshold: bool = False  # its points are confidence thresholds


@dataclass
class Panel:
    title: str
    x_title: str
    curves: list[Curve]
    percent: bool = False
    prompt_blind: float | None = None


def main_panels(runs: list[Run]) -> list[Panel]:
    panels = [_by_update(runs, key, title) for key, title in _MAIN.items()]
    panels.insert(1, _reward_by_time(runs))
    return [panel for panel in panels if panel.curves]


def more_panels(runs: list[Run]) -> list[Panel]:
    keys = {key for run in runs for line in run.log for key in line.metrics}
    rewards = {key: f"Reward: {match[1]}" for key in sorted(keys) if (match := re.fullmatch("rewards/(.+)/mean", key))}
    return [_by_update(runs, key, title) for key, title in (rewards | _MORE).items() if key in keys]


def own_panels(runs: list[Run]) -> list[Panel]:
    """Give a panel for each key that a user's method or reward logged."""
    keys = {key for run in runs for line in run.log for key in line.metrics}
    known = _MAIN | _MORE
    own = (key for key in keys if not (key in known or key.removeprefix("eval_") in known or _MINOR.fullmatch(key)))
    return [_by_update(runs, key, key) for key in sorted(own, key=lambda key: (key.startswith("eval_"), key))[:MAX_OWN]]


def lines_with(run: Run, key: str) -> list[LogLine]:
    """One line a step, in order. Of two at the same step, the later one counts."""
    by_step = {line.step: line for line in run.log if key in line.metrics}
    return [by_step[step] for step in sorted(by_step)]


def _by_update(runs: list[Run], key: str, title: str) -> Panel:
    curves = []
    for index, run in enumerate(runs):
        if lines := lines_with(run, key):
            line = Line([entry.step for entry in lines], [entry.metrics[key] for entry in lines])
            if key == "eval_accuracy":  # never smoothed: each point has its own interval
                curves.append(Curve(index, line, intervals=[_interval(entry) for entry in lines]))
            else:
                curves.append(_curve(index, line))
    return Panel(title, "Update", curves, percent=key in _SHARES)


def _interval(line: LogLine) -> tuple[float, float] | None:
    low, high = line.metrics.get("eval_accuracy_low"), line.metrics.get("eval_accuracy_high")
    return None if low is None or high is None else (low, high)


def _reward_by_time(runs: list[Run]) -> Panel:
    timed = [
        [(line.time, line.metrics["reward"]) for line in lines_with(run, "reward") if line.time is not None]
        for run in runs
    ]
    longest = max((time for points in timed for time, _ in points), default=0)
    unit, seconds = ("Hours", 3600) if longest > 7200 else ("Minutes", 60) if longest > 180 else ("Seconds", 1)
    curves = [
        _curve(index, Line([time / seconds for time, _ in points], [reward for _, reward in points]))
        for index, points in enumerate(timed)
        if points
    ]
    return Panel("Reward against wall time", unit, curves)


def _curve(run: int, line: Line) -> Curve:
    count = len(line.x)
    if count < SMOOTH_FROM:
        return Curve(run, line)
    even = sorted({*range(0, count, math.ceil(count / MAX_POINTS)), count - 1})
    smooth = _rounded([line.x[place] for place in even], moving_average(line.y, even, radius=max(2, count // 50)))
    kept = extremes(line.y)
    return Curve(run, smooth, raw=_rounded([line.x[place] for place in kept], [line.y[place] for place in kept]))


def moving_average(values: list[float], places: list[int], radius: int) -> list[float]:
    """The mean of the values within `radius` of each place. It is centred, so a curve does not lag."""
    # No running sum: one huge spike, as KL can have, would round away every value after it.
    windows = (values[max(0, place - radius) : place + radius + 1] for place in places)
    return [sum(window) / len(window) for window in windows]


def extremes(values: list[float]) -> list[int]:
    """The places of each stretch's lowest and highest value, so that thinning a curve hides no spike."""
    if len(values) <= MAX_POINTS:
        return list(range(len(values)))
    width = math.ceil(2 * len(values) / MAX_POINTS)
    stretches = (range(start, min(start + width, len(values))) for start in range(0, len(values), width))
    return sorted({pick(stretch, key=values.__getitem__) for stretch in stretches for pick in (min, max)})


def _rounded(x: list[float], y: list[float]) -> Line:
    return Line([round(value, 4) for value in x], [float(f"{value:.5g}") for value in y])
