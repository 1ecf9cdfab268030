"""Draws a score against forward passes, the trade that diffusion language models exist for."""

import json
from collections import defaultdict
from statistics import fmean

from trl_papo.report.curves import Curve, Line, Panel
from trl_papo.report.evaluations import Evaluation
from trl_papo.report.pairs import objection
from trl_papo.report.runs import Run
from trl_papo.report.seeds import SeedMean
from trl_papo.runs.results import PACES

_Points = dict[str, dict[int, Evaluation]]  # by the setting that gave each, and then by seed


def passes_panels(pools: list[list[Run]]) -> list[Panel]:
    """Give a panel for each set of rows, scorer and length on which some model was decoded at several paces."""
    groups: dict[tuple[str, str, str], dict[tuple[int, bool, bool, str], _Points]] = defaultdict(dict)
    for index, runs in enumerate(pools):
        for seed, run in enumerate(runs):
            for each in run.evaluations:
                if each.score and each.forward_passes and not objection(run, each):
                    way = json.loads(each.decoder)
                    pace = ", ".join(f"{name} {way.pop(name)}" for name in PACES if name in way)
                    curves = groups[_title(each), each.rows, each.scored_by]
                    points = curves.setdefault((index, each.is_start, "threshold" in pace, json.dumps(way)), {})
                    points.setdefault(pace, {})[seed] = each
    panels = []
    for (title, *_), curves in sorted(groups.items(), key=lambda group: group[0]):
        if any(len(points) > 1 for points in curves.values()):
            scores = (each.score for points in curves.values() for own in points.values() for each in own.values())
            floor = max((each.prompt_blind for each in scores if each and each.prompt_blind is not None), default=None)
            drawn = [_curve(*key[:3], points) for key, points in curves.items()]
            panels.append(Panel(title, drawn, title.startswith("Accuracy"), floor))
    return panels


def _title(result: Evaluation) -> str:
    measure = "Accuracy" if result.verified else "Reward"
    return f"{measure} against forward passes: {result.task}, {result.split} split, length {result.length}"


def _way(result: Evaluation, pace: str) -> str:
    return result.variant if pace in result.variant else ", ".join(filter(None, (pace, result.variant)))


def _curve(pool: int, is_start: bool, by_threshold: bool, points: _Points) -> Curve:
    passes, means, intervals, labels = zip(
        *sorted(_point(pace, [*own.values()]) for pace, own in points.items()), strict=True
    )
    return Curve(pool, Line([*passes], [*means]), None, [*intervals], [*labels], is_start, by_threshold)


def _point(pace: str, results: list[Evaluation]) -> tuple[float, float, tuple[float, float], str]:
    """One seed has its interval over problems, and several have theirs over seeds."""
    scores, first = [each.score for each in results if each.score], results[0]
    pooled = SeedMean.of([each.mean for each in scores], is_share=first.verified is not None)
    bounds = (scores[0].low, scores[0].high) if pooled.low is None or pooled.high is None else (pooled.low, pooled.high)
    label = f"{first.model}, {_way(first, pace)}" + f", {len(scores)} seeds" * (len(scores) > 1)
    return fmean(each.forward_passes or 0 for each in results), pooled.mean, bounds, label
