"""Sets a run's accuracy against the seconds that it has spent in training."""

from itertools import accumulate

import numpy

from trl_papo.report.curves import Line
from trl_papo.report.runs import Run


def accuracy_by_time(run: Run) -> Line | None:
    """Give `eval_accuracy` against seconds, or None unless the run logged its time and was evaluated from its start."""
    accuracy, phases = run.logged("eval_accuracy"), [run.logged(f"time/{x}") for x in ("rollout", "rewards", "update")]
    steps, measured = sorted(phases[0]), sorted(accuracy)
    seconds = [0.0, *accumulate(sum(phase.get(step, 0.0) for phase in phases) for step in steps)]
    if 0 not in accuracy or len(accuracy) < 3 or seconds[-1] <= 0:
        return None
    return Line(numpy.interp(measured, [0, *steps], seconds).tolist(), [accuracy[step] for step in measured])


def mean_until(curve: Line, end: float) -> float:
    """Average a curve from 0 to `end`. It runs straight between its points, and stays level after the last."""
    x = numpy.array([*(each for each in curve.x if each < end), end])
    y = numpy.interp(x, curve.x, curve.y)
    return float(numpy.diff(x) @ (y[1:] + y[:-1]) / (2 * end)) if end > 0 else curve.y[0]
