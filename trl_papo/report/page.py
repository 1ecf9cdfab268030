"""Builds the report: one HTML file that holds its data, its scripts and plotly."""

import base64
import hashlib
import math
from collections.abc import Iterator
from importlib import resources
from string import Template

from trl_papo import __version__
from trl_papo.report import curves
from trl_papo.report.alarms import alarms
from trl_papo.report.comparison import Comparison
from trl_papo.report.evaluations import Evaluation
from trl_papo.report.pairs import EARLIER, objection
from trl_papo.report.passes import passes_panels
from trl_papo.report.pooling import Pool
from trl_papo.report.runs import Run, StoredSample
from trl_papo.report.settings import settings_rows
from trl_papo.report.table_files import shown
from trl_papo.report.verdict import pooled_verdict
from trl_papo.runs import storage
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.storage import JsonObject
from trl_papo.runs.sweep import SEEDS

MAX_PAGE_BYTES = 14_500_000  # trajectories are left out to stay below this
_SCRIPTS = ("elements.js", "plots.js", "tables.js", "comparison.js", "verdict.js", "viewer.js", "main.js")


def page(pools: list[Pool], table: Comparison) -> str:
    """Give the whole page about these pools of runs, with the table that compares them."""
    from plotly.offline import get_plotlyjs  # here, because training imports this package and draws nothing

    scripts = [get_plotlyjs(), "\n".join(_asset(name) for name in _SCRIPTS)]
    # Users' text enters the page only as base64, so nothing in it can end a tag.
    fields = {
        "version": __version__,
        "style": _asset("page.css"),
        "plotly": scripts[0],
        "script": scripts[1],
        "script_hashes": " ".join(f"'sha256-{_base64(hashlib.sha256(s.encode()).digest())}'" for s in scripts),
        "data": _base64(storage.compress(_data(pools, table))),
    }
    template = Template(_asset("page.html"))
    runs = [member.run for pool in pools for member in pool.members]
    room = MAX_PAGE_BYTES - len(template.substitute(fields, samples="").encode())
    return template.substitute(fields, samples="".join(_sample_tags(runs, room)))


def _data(pools: list[Pool], table: Comparison) -> JsonObject:
    drawn, ranks = [pool.drawn for pool in pools], _ranks(table)
    is_compared = len(pools) > 1 or len(pools[0].members) > 1
    return {
        "pools": [_pool(pool, rank) for pool, rank in zip(pools, ranks, strict=True)],
        "runs": [_run(member.run, number) for number, pool in enumerate(pools) for member in pool.members],
        "table": {"lines": shown(table), "rows": table.rows, "notes": table.notes} if is_compared else None,
        "main_panels": curves.main_panels(drawn),
        "more_panels": curves.more_panels(drawn),
        "own_panels": curves.own_panels(drawn),
        "passes_panels": passes_panels([[member.run for member in pool.counted] for pool in pools]),
        "settings": _settings(pools),
    }


def _ranks(table: Comparison) -> list[int]:
    """Order the pools for the page, which colours and first shows only a few: baselines, then the best to pick from."""
    numbers = list(range(len(table.rows)))
    cells = next((column.cells for column in table.columns if not column.title.startswith("test")), None)
    if len(numbers) > curves.MANY_CURVES and cells and "loss" not in table.columns[0].title:
        numbers.sort(
            key=lambda each: (not table.rows[each].is_baseline, -cell.mean if (cell := cells[each]) else math.inf)
        )
    return [numbers.index(number) for number in range(len(numbers))]


def _pool(pool: Pool, rank: int) -> JsonObject:
    runs, counted = pool.drawn, [member.run for member in pool.counted]
    samples = next((run.samples for run in counted + runs if run.samples), [])
    axes = curves.axes(runs)
    return {
        "name": pool.name,
        "rank": rank,
        "seeds": len(runs),
        "updates": max((run.updates for run in runs), default=0),
        "seconds": axes.seconds.y[-1] if axes.seconds else 0,
        "axes": axes,
        "verdict": pooled_verdict(counted) if counted else None,
        "first_and_latest": [sample.summary for sample in samples[:1] + samples[1:][-1:]],
    }


def _run(run: Run, pool: int) -> JsonObject:
    return {
        "name": run.name,
        "pool": pool,
        "alarms": alarms(run.log, list(RunFolder(run.folder).checkpoints), run.settings),
        "opening_step": next((each.step for each in reversed(run.samples) if each.summary.has_contrast), None),
        "evaluations": [_row(run, each) for each in run.evaluations],
        "sample_steps": [sample.step for sample in run.samples],
    }


def _settings(pools: list[Pool]) -> list[JsonObject]:
    """Give each pool one value of each setting, or all that its runs have."""
    rows = settings_rows([member.run for pool in pools for member in pool.members])
    for row in rows:
        values = iter(row["values"])
        own = ([value for _ in pool.members if (value := next(values)) is not None] for pool in pools)
        row["values"] = [", ".join(dict.fromkeys(each)) if each else None for each in own]
        row["differs"] &= row["name"] not in SEEDS or len(set(row["values"]) - {None}) > 1
    return rows


def _row(run: Run, result: Evaluation) -> JsonObject:
    """Earlier checkpoints are what validation is for, and results that lie in no run have nothing to fall short of."""
    flaw = objection(run, result)
    is_plain = (flaw == EARLIER and result.split != "test") or not (run.settings or run.log or result.is_stale)
    return vars(result) | {"settings": None, "objection": None if is_plain else flaw}


def _sample_tags(runs: list[Run], room: int) -> Iterator[str]:
    """As many samples as fit in `room` bytes. Every run gets its first choice before any gets a second."""
    ranked = [
        (rank, index, sample) for index, run in enumerate(runs) for rank, sample in enumerate(_spread(run.samples))
    ]
    for _, index, sample in sorted(ranked, key=lambda entry: entry[:2]):
        tag = f'<script type="text/plain" id="sample-{index}-{sample.step}">{_base64(sample.content)}</script>\n'
        if len(tag) <= room and sample.summary.has_rollouts:
            room -= len(tag)
            yield tag


def _spread(samples: list[StoredSample]) -> list[StoredSample]:
    """The latest sample, then each time the one that is farthest from all before it."""
    rest, order = samples[:-1], samples[-1:]
    while rest:
        distances = [min(abs(sample.step - chosen.step) for chosen in order) for sample in rest]
        order.append(rest.pop(distances.index(max(distances))))
    return order


def _asset(name: str) -> str:
    return (resources.files("trl_papo.report") / "assets" / name).read_text(encoding="utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
