"""Did it work? What a run trained, and its best evidence of a score before and after."""

from dataclasses import dataclass
from pathlib import PurePath
from statistics import fmean

from trl_papo.report.curves import lines_with
from trl_papo.report.evaluations import Evaluation
from trl_papo.report.runs import LogLine, Run
from trl_papo.runs.results import START

# In the order of their worth as evidence.
_LOGGED = {
    "eval_accuracy": "Accuracy on held-out rows",
    "eval_reward": "Reward on held-out rows",
    "reward": "Reward on training prompts",
    "eval_loss": "Loss on held-out rows; lower is better",
    "loss": "Loss on training examples; lower is better",
}


@dataclass
class Point:
    when: str
    mean: float
    low: float | None = None
    high: float | None = None


@dataclass
class Change:
    measure: str
    percent: bool
    before: Point
    after: Point


@dataclass
class Verdict:
    model: str | None
    task: str | None
    method: str | None
    change: Change | None


def verdict(run: Run) -> Verdict:
    settings = run.settings
    model = settings.get("starting_adapter") or settings.get("model_name_or_path")
    task = settings.get("task")
    if not task:
        rewards = ", ".join(str(name).rpartition(".")[2] for name in settings.get("reward_funcs") or ())
        task = "; ".join(
            filter(None, (PurePath(settings.get("dataset_name") or "").name, rewards and f"rewarded by {rewards}"))
        )
    return Verdict(model and _short(model), task or None, method(run), _evaluated(run.evaluations) or _logged(run))


def method(run: Run) -> str | None:
    return run.settings.get("algorithm") or ("SFT" if "max_length" in run.settings else None)


def _short(model: str) -> str:
    """A folder by its last two names, as a hub id has."""
    return "/".join(PurePath(model).parts[-2:])


def _evaluated(results: list[Evaluation]) -> Change | None:
    """Of several checkpoints on the same rows the last, because the best of them would flatter."""
    starts = [each for each in results if (each.model, each.step) == (START, 0)]
    for start in sorted(starts, key=lambda each: (each.split != "test", -each.length)):
        alike = [each for each in results if each.step and _basis(each) == _basis(start)]
        if not alike:
            continue
        trained = max(alike, key=lambda each: each.step or 0)
        before, after = (each.verified or each.reward for each in (start, trained))
        if before and after:
            rows = f"{start.n:,} {'test' if start.split == 'test' else 'held-out'} rows"
            measure = f"{'Accuracy' if start.verified else 'Reward'} on {rows}, at length {start.length}"
            points = (
                Point("at the start", before.mean, before.low, before.high),
                Point(f"update {trained.step}", after.mean, after.low, after.high),
            )
            return Change(measure, start.verified is not None, *points)
    return None


def _basis(result: Evaluation) -> tuple[object, ...]:
    return result.folder, result.split, result.length, result.n, list(result.rewards)


def _logged(run: Run) -> Change | None:
    for key, measure in _LOGGED.items():
        lines = lines_with(run, key)
        is_late = (
            key.startswith("eval_") and bool(lines) and lines[0].step > lines[-1].step / 10
        )  # so it has no "before"
        if len(lines) > 1 and not is_late:
            count = 1 if key.startswith("eval_") else max(1, len(lines) // 10)  # one batch says little
            return Change(measure, key == "eval_accuracy", _point(lines[:count], key), _point(lines[-count:], key))
    return None


def _point(lines: list[LogLine], key: str) -> Point:
    first, last = lines[0], lines[-1]
    when = f"updates {first.step} to {last.step}" if len(lines) > 1 else f"update {last.step}"
    mean, bounds = (
        fmean(line.metrics[key] for line in lines),
        (last.metrics.get(f"{key}_{end}") for end in ("low", "high")),
    )
    return Point(when if last.step else "at the start", mean, *bounds)
