"""Builds the report: one HTML file that holds its data, its scripts and plotly."""

import base64
import hashlib
from collections.abc import Iterator
from importlib import resources
from string import Template

from trl_papo import __version__
from trl_papo.report import curves
from trl_papo.report.evaluations import Evaluation
from trl_papo.report.pairs import EARLIER, objection
from trl_papo.report.passes import passes_panels
from trl_papo.report.runs import Run, StoredSample
from trl_papo.report.settings import settings_rows
from trl_papo.report.verdict import verdict
from trl_papo.runs import storage
from trl_papo.runs.storage import JsonObject

MAX_PAGE_BYTES = 14_500_000  # trajectories are left out to stay below this
_SCRIPTS = ("elements.js", "plots.js", "tables.js", "verdict.js", "viewer.js", "main.js")


def page(runs: list[Run]) -> str:
    """Give the whole page about these runs."""
    from plotly.offline import get_plotlyjs  # here, because training imports this package and draws nothing

    scripts = [get_plotlyjs(), "\n".join(_asset(name) for name in _SCRIPTS)]
    # Users' text enters the page only as base64, so nothing in it can end a tag.
    fields = {
        "version": __version__,
        "style": _asset("page.css"),
        "plotly": scripts[0],
        "script": scripts[1],
        "script_hashes": " ".join(f"'sha256-{_base64(hashlib.sha256(s.encode()).digest())}'" for s in scripts),
        "data": _base64(storage.compress(_data(runs))),
    }
    template = Template(_asset("page.html"))
    room = MAX_PAGE_BYTES - len(template.substitute(fields, samples="").encode())
    return template.substitute(fields, samples="".join(_sample_tags(runs, room)))


def _data(runs: list[Run]) -> JsonObject:
    return {
        "runs": [
            {
                "name": run.name,
                "updates": run.updates,
                "seconds": max((line.time or 0 for line in run.log), default=0),
                "verdict": verdict(run),
                "opening_step": next((each.step for each in reversed(run.samples) if each.summary.has_contrast), None),
                "evaluations": [_row(run, each) for each in run.evaluations],
                "sample_steps": [sample.step for sample in run.samples],
                "first_and_latest": [sample.summary for sample in run.samples[:1] + run.samples[1:][-1:]],
            }
            for run in runs
        ],
        "main_panels": curves.main_panels(runs),
        "more_panels": curves.more_panels(runs),
        "own_panels": curves.own_panels(runs),
        "passes_panels": passes_panels(runs),
        "settings": settings_rows(runs),
    }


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
