"""Groups the runs that differ only in their seed, and names each group by what sets it apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from trl_papo.report.runs import Run, read_runs
from trl_papo.report.settings import settings_rows
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.settings import matters
from trl_papo.runs.sweep import SEEDS, SweptRun, spelled, swept_runs

_FIRST_COLUMNS = ("algorithm", "task", "model_name_or_path", "dataset_name")
_DATA = "training_rows"  # a digest, by which a file that changed between two runs is known


@dataclass
class Member:
    """A run, with its place in a sweep if it has one. A run that has not begun is empty."""

    run: Run
    swept: SweptRun | None

    def setting(self, name: str) -> object:
        """Give the value that the run has for a name that some sweep varies."""
        if self.swept and name in self.swept.values:
            return self.swept.values[name]
        top, _, key = name.partition(".")
        value = (self.run.settings | (self.swept.settings if self.swept else {})).get(top)
        return value.get(key) if key and isinstance(value, dict) else value

    @property
    def seed(self) -> str:
        return ", ".join(spelled(value) for name in SEEDS if (value := self.setting(name)) is not None)

    @property
    def failure(self) -> str | None:
        return self.swept.failure if self.swept else None

    @property
    def has_ended(self) -> bool:
        """Say whether training is known to have reached its end."""
        if self.swept:
            return self.swept.is_trained
        is_summed_up = any("train_runtime" in line.metrics for line in self.run.log[-3:])
        return is_summed_up or 0 < self.run.settings.get("max_steps", 0) <= self.run.updates


@dataclass
class Pool:
    """The runs of one setting, each with another seed. Every pool of a report has the same names in `labels`."""

    members: list[Member]
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        if len(self.members) == 1 and self.members[0].swept is None:
            return self.members[0].run.name
        return " ".join(value if name == "run" else f"{name}={value}" for name, value in self.labels.items())

    @property
    def counted(self) -> list[Member]:
        """Give the runs whose scores are pooled.

        They are those that have ended. Where none has and there is no sweep, they are those that have got furthest.
        """
        ended = [each for each in self.members if each.has_ended]
        if not ended and not any(each.swept for each in self.members):
            furthest = max(each.run.updates for each in self.members)
            ended = [each for each in self.members if each.run.updates == furthest]
        return ended

    @property
    def drawn(self) -> list[Run]:
        """Give the runs whose curves are pooled: the counted ones, or until there are some, all that have a log."""
        return [each.run for each in self.counted or self.members if each.run.log]


def read_pools(paths: Sequence[Path]) -> list[Pool]:
    """Read runs, sweeps and other folders of runs, and pool them. A sweep's pools are in the order of its values."""
    members = _read_members([folder for path in paths for folder in _run_folders(Path(path))])
    varied = _varied_names(members)
    rows = [row for row in settings_rows([_as_found_today(each.run) for each in members]) if _sets_apart(row)]
    alike: dict[object, list[Pool]] = {}
    found: list[Pool] = []
    for number, member in sorted(enumerate(members), key=lambda pair: not pair[1].run.settings):
        labels = {name: spelled(member.setting(name)) for name in varied}
        own = alike.setdefault((*labels.values(), *(row["values"][number] for row in rows)), [])
        if not member.run.settings:  # it has not begun, or only the trainer's own log is left
            own = [pool for pool in found if member.swept and pool.members[0].swept and pool.labels == labels]
        # A second run of one seed is no further seed, and may differ in code that no record shows.
        lacking = (pool for pool in own if member.seed not in [each.seed for each in pool.members])
        if (pool := next(lacking, None)) is None:
            own.append(pool := Pool([], labels))
            found.append(pool)
        pool.members.append(member)
    for pool in found:
        pool.members.sort(key=lambda each: _natural(each.seed))
    _tell_apart(found)
    if all(each.swept for each in members):
        found.sort(key=lambda pool: [_natural(value) for value in pool.labels.values()])
    return found


def _as_found_today(run: Run) -> Run:
    """Seeds from before and after a move name the same files by different paths."""
    return replace(run, settings=RunFolder(run.folder).move.settings(run.settings))


def _sets_apart(row: dict[str, object]) -> bool:
    name = str(row["name"])
    return name == _DATA or (matters(name) and name not in SEEDS and name.partition(".")[0] != "version")


def _run_folders(path: Path) -> list[Path]:
    if not path.is_dir() or RunFolder(path).was_trained_in:
        return [path]
    runs = {each for each in path.iterdir() if each.is_dir() and RunFolder(each).was_trained_in}
    return sorted(swept_runs(path).keys() or runs, key=lambda each: _natural(each.name)) or [path]


def _read_members(folders: list[Path]) -> list[Member]:
    swept = {folder.resolve(): SweptRun.read(folder) for folder in folders}
    begun = [folder for folder, record in swept.items() if record is None or RunFolder(folder).was_trained_in]
    runs = dict(zip(begun, read_runs(begun), strict=True)) if begun or not swept else {}
    return [Member(runs.get(folder) or Run(folder.name, folder=folder), record) for folder, record in swept.items()]


def _varied_names(members: list[Member]) -> list[str]:
    """List what the sweeps varied, and what else their commands set differently under one config."""
    records = [each.swept for each in members if each.swept]
    names = [name for record in sorted(records, key=lambda each: -len(each.values)) for name in record.values]
    first = {spelled(record.values.get("config")): record for record in reversed(records)}
    more = {name for record in records for name in record.differences(first[spelled(record.values.get("config"))])}
    names += sorted(more - {name.partition(".")[0] for name in names})
    return [name for name in dict.fromkeys(names) if name not in SEEDS]


def _tell_apart(pools: list[Pool]) -> None:
    """Add to the labels until no two pools share them: first recorded settings that differ, and then folders' names."""

    def distinct(values: Sequence[object]) -> int:
        return len({(*pool.labels.values(), value) for pool, value in zip(pools, values, strict=True)})

    runs = [max(pool.members, key=lambda each: bool(each.run.settings)).run for pool in pools]
    rows = sorted(
        (row for row in settings_rows(runs) if _sets_apart(row)), key=lambda row: row["name"] not in _FIRST_COLUMNS
    )
    columns = {row["name"]: [value or "" for value in row["values"]] for row in rows if row["differs"]}
    columns["run"] = [run.name + " …" * (len(pool.members) > 1) for run, pool in zip(runs, pools, strict=True)]
    if len(pools) == 1 and pools[0].members[0].swept:  # only the seed was varied
        columns["run"] = [runs[0].folder.parent.name]
    for name, values in columns.items():
        if distinct(values) > distinct([None] * len(pools)) or (name == "run" and not pools[0].labels):
            for pool, value in zip(pools, values, strict=True):
                pool.labels[name] = value


def _natural(text: str) -> list[tuple[float, str]]:
    """Order texts so that the numbers in them rise."""
    parts = re.findall(r"((?:^-)?\d+(?:\.\d+)?(?:e-?\d+)?)|(\D+)", text)
    return [(float(number or "inf"), words) for number, words in parts]
