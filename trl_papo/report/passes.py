"""Draws a score against forward passes, the trade that diffusion language models exist for."""

import json
from collections import defaultdict

from trl_papo.report.curves import Curve, Line, Panel
from trl_papo.report.evaluations import Evaluation, Score
from trl_papo.report.pairs import objection
from trl_papo.report.runs import Run
from trl_papo.runs.results import PACES

_Points = dict[float, tuple[Score, str]]  # by forward passes, each with the setting that gave it


def passes_panels(runs: list[Run]) -> list[Panel]:
    """Give a panel for each set of rows, scorer and length on which some model was decoded at several paces."""
    groups: dict[tuple[str, str, str], dict[tuple[int, bool, bool, str], _Points]] = defaultdict(dict)
    for index, run in enumerate(runs):
        for each in run.evaluations:
            if each.score and each.forward_passes and not objection(run, each):
                way = json.loads(each.decoder)
                pace = ", ".join(f"{name} {way.pop(name)}" for name in PACES if name in way)
                curves = groups[_title(each), each.rows, each.scored_by]
                points = curves.setdefault((index, each.is_start, "threshold" in pace, json.dumps(way)), {})
                points[each.forward_passes] = each.score, f"{each.model}, {_way(each, pace)}"
    panels = []
    for (title, *_), curves in sorted(groups.items(), key=lambda group: group[0]):
        if any(len(points) > 1 for points in curves.values()):
            blind = [score.prompt_blind for points in curves.values() for score, _ in points.values()]
            drawn = [_curve(*key[:3], points) for key, points in curves.items()]
            floor = max((each for each in blind if each is not None), default=None)
            panels.append(Panel(title, "Forward passes", drawn, title.startswith("Accuracy"), floor))
    return panels


def _title(result: Evaluation) -> str:
    measure = "Accuracy" if result.verified else "Reward"
    return f"{measure} against forward passes: {result.task}, {result.split} split, length {result.length}"


def _way(result: Evaluation, pace: str) -> str:
    return result.variant if pace in result.variant else ", ".join(filter(None, (pace, result.variant)))


def _curve(run: int, is_start: bool, by_threshold: bool, points: _Points) -> Curve:
    passes = sorted(points)
    scores, labels = zip(*(points[each] for each in passes), strict=True)
    line, intervals = Line(passes, [each.mean for each in scores]), [(each.low, each.high) for each in scores]
    return Curve(run, line, None, [*intervals], list(labels), is_start, by_threshold)
