"""Averages a table's rows over a setting, such as the task or the starting model."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from trl_papo.errors import PapoError
from trl_papo.report.measures import Measure
from trl_papo.report.pooling import Pool


def averaged(pools: list[Pool], found: list[Measure], names: Sequence[str]) -> tuple[list[Pool], list[Measure]]:
    """Join the pools that differ only in `names`, or in labels that follow from those, as a task's canvas does.

    A seed's score is its mean over the joined pools, and a seed that one of them lacks is left out.
    """
    if unknown := [name for name in names if name not in pools[0].labels]:
        known = ", ".join(pools[0].labels)
        raise PapoError(f"mean_over={unknown[0]!r} does not set the table's rows apart. These names do: {known}.")

    def part(pool: Pool) -> tuple[str, ...]:
        return tuple(pool.labels[name] for name in names)

    parts = set(map(part, pools))
    kept = [name for name in pools[0].labels if len({(part(pool), pool.labels[name]) for pool in pools}) > len(parts)]
    groups: dict[tuple[str, ...], list[int]] = {}
    for number, pool in sorted(enumerate(pools), key=lambda pair: part(pair[1])):
        groups.setdefault(tuple(pool.labels[name] for name in kept), []).append(number)

    def by_seed(scores: list[dict[str, float]]) -> dict[str, float]:
        return {seed: fmean(own[seed] for own in scores) for seed in scores[0] if all(seed in own for own in scores)}

    def joined(measure: Measure) -> Measure:
        scores = [by_seed([measure.by_seed[each] for each in group]) for group in groups.values()]
        bases = [tuple((part(pools[each]), measure.bases[each]) for each in group) for group in groups.values()]
        return replace(measure, by_seed=scores, bases=[*bases])

    members = ([member for each in group for member in pools[each].members] for group in groups.values())
    labels = (dict(zip(kept, values, strict=True)) or {"run": "all"} for values in groups)
    return list(map(Pool, members, labels)), [each for each in map(joined, found) if any(each.by_seed)]
