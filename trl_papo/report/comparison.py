"""The table that compares settings: a row for each, with its seeds pooled."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

from trl_papo.errors import PapoError
from trl_papo.report.averaging import averaged
from trl_papo.report.measures import Measure, measures
from trl_papo.report.pooling import Pool
from trl_papo.report.seeds import SeedMean


@dataclass(frozen=True)
class Column:
    """One figure of every row. A reference, such as the score at the start, has no interval."""

    title: str
    kind: Literal["score", "difference", "reference"]
    is_share: bool
    cells: list[SeedMean | None]


@dataclass(frozen=True)
class Row:
    """One setting, and what became of its runs."""

    labels: dict[str, str]
    seeds: int  # behind its first score
    failed: int
    unfinished: int
    is_picked: bool
    is_baseline: bool


@dataclass(frozen=True)
class Comparison:
    rows: list[Row]
    columns: list[Column]
    notes: list[str]


def compare(pools: list[Pool], baseline: Sequence[str] = (), mean_over: Sequence[str] = ()) -> Comparison:
    """Tabulate the pools.

    Args:
        pools: One for each row.
        baseline: Words such as `algorithm=papo`, or a run's folder. Each row is set against the only row that these
            name, or else against the one of those that is otherwise the same.
        mean_over: Rows that differ only in these names become one, which has each seed's mean over them.
    """
    found = measures(pools)
    if mean_over:
        pools, found = averaged(pools, found, mean_over)
    against = _baselines(pools, baseline)
    columns = [column for measure in found for column in _columns(measure, against)]
    picked = {number for measure in found if measure.picks for number in _best(measure)}
    rows = []
    for number, pool in enumerate(pools):
        seeds = next((cell.seeds for column in columns if (cell := column.cells[number])), 0)
        failed = sum(bool(each.failure) for each in pool.members)
        unfinished = sum(not (each.failure or each.has_ended) for each in pool.members)
        rows.append(Row(pool.labels, seeds, failed, unfinished, number in picked, number in against))

    notes = ["A score is the mean over seeds, with its 95% interval over seeds where there are several."] * bool(found)
    if mean_over:
        notes.append(f"A seed's score is its mean over {' and '.join(mean_over)}. A seed that lacks one is left out.")
    if named := dict.fromkeys(pools[number].name for number in against if number is not None):
        notes.append(f"Differences are paired by seed, and are from {'; '.join(named)}.")
    if picked:
        has_test = any(measure.title.startswith("test") for measure in found)
        rest = "Test rows took no part in that." if has_test else "That flatters its score; confirm it on test rows."
        names = "; ".join(pools[number].name for number in sorted(picked))
        notes.append(f"Picked for the best mean on validation rows, however small the lead: {names}. {rest}")
    if any(len(_comparable(measure)) > 1 for measure in found):
        notes.append("The rows do not all share their problems and their reward. Only those that do are compared.")
    notes += dict.fromkeys(measure.note for measure in found if measure.note)
    unscored = sum(len(pool.counted) - row.seeds for pool, row in zip(pools, rows, strict=True))
    if found and unscored and not mean_over:
        notes.append(f"Left out: {unscored} of the ended runs, with no score made as their row's others were.")
    notes += [f"{each.run.name} failed in {each.failure}" for pool in pools for each in pool.members if each.failure]
    return Comparison(rows, columns, notes)


def _columns(measure: Measure, against: list[int | None]) -> list[Column]:
    """Give a measure's column, and its differences if there is a baseline."""
    cells = [SeedMean.of(list(own.values()), measure.is_share) if own else None for own in measure.by_seed]
    if measure.is_reference:
        return [
            Column(
                measure.title,
                "reference",
                measure.is_share,
                [cell and replace(cell, low=None, high=None) for cell in cells],
            )
        ]
    columns = [Column(measure.title, "score", measure.is_share, cells)]
    if any(other is not None for other in against):
        gaps = [_paired(measure, number, other) for number, other in enumerate(against)]
        columns.append(Column(f"{measure.title} difference", "difference", measure.is_share, gaps))
    return columns


def _paired(measure: Measure, own: int, other: int | None) -> SeedMean | None:
    """Take the difference within each seed that both pools have, where their luck with the data cancels out."""
    if other is None or measure.bases[own] != measure.bases[other]:
        return None
    theirs = measure.by_seed[other]
    gaps = [score - theirs[seed] for seed, score in measure.by_seed[own].items() if seed in theirs]
    return SeedMean.of(gaps) if gaps else None


def _comparable(measure: Measure) -> list[dict[int, float]]:
    """Divide the pools' means into those that can be set against each other."""
    groups: dict[object, dict[int, float]] = {}
    for number, (own, basis) in enumerate(zip(measure.by_seed, measure.bases, strict=True)):
        if own:
            groups.setdefault(basis, {})[number] = round(SeedMean.of(list(own.values())).mean, 9)
    return list(groups.values())


def _best(measure: Measure) -> list[int]:
    groups = _comparable(measure)
    return [
        number
        for means in groups
        for number, mean in means.items()
        if mean == max(means.values()) > min(means.values())
    ]


def _baselines(pools: list[Pool], words: Sequence[str]) -> list[int | None]:
    """Give each pool the number of the pool that it is set against, if there is one."""
    matched = {number: [_label_named(pool, word) for word in words] for number, pool in enumerate(pools)}
    matched = {number: names for number, names in matched.items() if names and None not in names}
    if words and not matched:
        known = "; ".join(pool.name for pool in pools[:12]) + "; …" * (len(pools) > 12)
        raise PapoError(f"The baseline {' '.join(words)!r} is none of the table's rows, which are: {known}.")

    def against(pool: Pool) -> int | None:
        for number, names in matched.items():
            rest = (name for name in pool.labels if name not in names)
            if len(matched) == 1 or all(pools[number].labels[name] == pool.labels[name] for name in rest):
                return None if pools[number] is pool else number
        return None

    return list(map(against, pools))


def _label_named(pool: Pool, word: str) -> str | None:
    """Find the label that `NAME=VALUE`, or a bare value, means in this pool. A run's folder gives an empty name."""
    for name, value in pool.labels.items():
        typed = word.removeprefix(f"{name}=")
        with suppress(ValueError):
            typed = value if float(typed) == float(value) else typed
        if typed == value:
            return name
    is_run = any(word == each.run.name or os.path.realpath(word) == str(each.run.folder) for each in pool.members)
    return "" if is_run else None
