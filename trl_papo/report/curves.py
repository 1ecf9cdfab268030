"""Turns the runs' logs into the panels that the page draws. Each pool of seeds is one curve."""

import math
import re
from dataclasses import dataclass, field
from statistics import fmean

from trl_papo.report.runs import LogLine, Run
from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS

SMOOTH_FROM = 50  # points; a shorter curve is drawn as it is
MAX_POINTS = 1000  # of one drawn line; a panel is narrower than that many pixels
FEW_POINTS = 200  # of a line with a band, or of one among many
MANY_CURVES = 8  # as many as the page has colours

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
    pool: int  # index into the page's pools
    line: Line
    raw: Line | None = None  # set where `line` is smoothed
    intervals: list[tuple[float, float] | None] = field(default_factory=list)  # (low, high) at each point of `line`
    labels: list[str] = field(default_factory=list)  # what made each point, where they differ
    is_start: bool = False  # of the model that the run began with
    by_threshold: bool = False  # its points are confidence thresholds
    band: tuple[list[float], list[float]] | None = None  # the lowest and the highest seed at each point of `line`
    is_smoothed: bool = False


@dataclass
class Panel:
    title: str
    curves: list[Curve]
    percent: bool = False
    prompt_blind: float | None = None


@dataclass
class Axes:
    """What a pool's curves can be drawn against, besides updates. Each is None where the records do not say."""

    rollouts_an_update: float | None
    seconds: Line | None  # at some updates, as the mean over seeds


def main_panels(pools: list[list[Run]]) -> list[Panel]:
    panels = [_panel(pools, key, title) for key, title in _MAIN.items()]
    return [panel for panel in panels if panel.curves]


def _keys(pools: list[list[Run]]) -> set[str]:
    return set().union(*(line.metrics for runs in pools for run in runs for line in run.log))


def more_panels(pools: list[list[Run]]) -> list[Panel]:
    keys = _keys(pools)
    rewards = {key: f"Reward: {match[1]}" for key in sorted(keys) if (match := re.fullmatch("rewards/(.+)/mean", key))}
    return [_panel(pools, key, title) for key, title in (rewards | _MORE).items() if key in keys]


def own_panels(pools: list[list[Run]]) -> list[Panel]:
    """Give a panel for each key that a user's method or reward logged."""
    keys, known = _keys(pools), _MAIN | _MORE
    own = (key for key in keys if not (key in known or key.removeprefix("eval_") in known or _MINOR.fullmatch(key)))
    return [_panel(pools, key, key) for key in sorted(own, key=lambda key: (key.startswith("eval_"), key))[:MAX_OWN]]


def lines_with(run: Run, key: str) -> list[LogLine]:
    """One line a step, in order. Of two at the same step, the later one counts."""
    by_step = {line.step: line for line in run.log if key in line.metrics}
    return [by_step[step] for step in sorted(by_step)]


def axes(runs: list[Run]) -> Axes:
    """Say how many rollouts and seconds a pool's updates took."""
    names = ("generation_batch_size", "gradient_accumulation_steps", "steps_per_generation", "num_iterations")
    batch, accumulated, micro_batches, mu = (runs[0].settings.get(name) if runs else None for name in names)
    rollouts = batch * accumulated / (micro_batches * mu) if batch and accumulated and micro_batches and mu else None
    # An evaluation is logged at its update too, but later, so an update's first line counts.
    clocks = [{line.step: line.time for line in reversed(run.log) if line.time is not None} | {0: 0.0} for run in runs]
    steps = _shared_steps(clocks)
    steps = [steps[place] for place in _even(len(steps), FEW_POINTS)]
    seconds = _rounded([*steps], [fmean(clock[step] for clock in clocks) for step in steps])
    return Axes(rollouts, seconds if len(steps) > 1 else None)


def _shared_steps(logs: list[dict[int, float]]) -> list[int]:
    return sorted(set(logs[0]).intersection(*logs[1:])) if logs else []


def _even(count: int, most: int) -> list[int]:
    return sorted({*range(0, count, math.ceil(count / most)), count - 1}) if count else []


def _panel(pools: list[list[Run]], key: str, title: str) -> Panel:
    curves = []
    for index, runs in enumerate(pools):
        logs = [log for run in runs if (log := run.logged(key))]
        logs = logs if _shared_steps(logs) else logs[:1]
        if logs:
            curves.append(_curve(index, logs, key != "eval_accuracy", len(logs) > 1 or len(pools) > MANY_CURVES))
        if logs and key == "eval_accuracy" and len(runs) == 1 and len(logs[0]) == len(curves[-1].line.x):
            curves[-1].intervals = list(map(_interval, lines_with(runs[0], key)))
    return Panel(title, curves, percent=key in _SHARES)


def _interval(line: LogLine) -> tuple[float, float] | None:
    low, high = line.metrics.get("eval_accuracy_low"), line.metrics.get("eval_accuracy_high")
    return None if low is None or high is None else (low, high)


def _curve(pool: int, logs: list[dict[int, float]], may_smooth: bool, is_brief: bool) -> Curve:
    """Average the seeds at the updates that all have logged. A brief curve has fewer points, and no raw line."""
    steps = _shared_steps(logs)
    seeds = [[log[step] for step in steps] for log in logs]
    places = _even(len(steps), FEW_POINTS if is_brief else MAX_POINTS)
    is_smoothed = may_smooth and len(steps) >= SMOOTH_FROM
    radius = max(2, len(steps) // 50) if is_smoothed else 0
    points = list(zip(*(moving_average(values, places, radius) for values in seeds), strict=True))
    x = [float(steps[place]) for place in places]
    curve = Curve(pool, _rounded(x, [sum(each) / len(each) for each in points]), is_smoothed=is_smoothed)
    if len(seeds) > 1:
        curve.band = _rounded(x, list(map(min, points))).y, _rounded(x, list(map(max, points))).y
    elif is_smoothed and not is_brief:
        kept = extremes(seeds[0])
        curve.raw = _rounded([steps[place] for place in kept], [seeds[0][place] for place in kept])
    return curve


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
