"""What a sweep keeps in each of its runs' folders. docs/sweeps.md gives the format."""

import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError
from trl_papo.option import Settings
from trl_papo.runs.settings import matters
from trl_papo.runs.storage import parse_versioned

FORMAT_VERSION = 1
SWEEP_FILE, SWEEP_LOG = "sweep.json", "sweep.log"
SEEDS = ("seed", "data_seed")


@dataclass
class SweptRun:
    """A run's place in a sweep, and how far it has got. Only the process that holds the run's lock writes this."""

    values: Settings  # of the varied names
    settings: Settings  # all that `train` is given
    is_trained: bool = False
    evaluated_with: Settings | None = None  # empty if there was nothing to evaluate
    failure: str | None = None  # why the last attempt failed
    failures: int = 0

    @classmethod
    def read(cls, folder: Path) -> "SweptRun | None":
        """Read the record in a run's folder, if it has one."""
        path = folder / SWEEP_FILE
        if not path.is_file():
            return None
        stored = parse_versioned(path.read_bytes(), path, FORMAT_VERSION)
        if not all(isinstance(stored.get(name), dict) for name in ("values", "settings")):
            raise PapoError(f"{path} has no values and settings; move its folder away to go on without it.")
        return cls(**{item.name: stored[item.name] for item in fields(cls) if item.name in stored})

    def write(self, folder: Path) -> None:
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        write_atomically(folder / SWEEP_FILE, json.dumps(content, indent=1).encode() + b"\n")

    def differences(self, other: "SweptRun") -> list[str]:
        """Name the settings that make the two different runs: those that can change a result, and varied ones."""
        varied = {name.partition(".")[0] for name in self.values | other.values}
        names = (name for name in self.settings | other.settings if matters(name) or name in varied)
        return [name for name in names if self.settings.get(name) != other.settings.get(name)]


def swept_runs(folder: Path) -> dict[Path, SweptRun]:
    """Read the runs of the sweep in `folder`. There are none if it is no sweep."""
    found = {path.parent: SweptRun.read(path.parent) for path in sorted(folder.glob(f"*/{SWEEP_FILE}"))}
    return {path: run for path, run in found.items() if run is not None}


def spelled(value: object) -> str:
    """Write a setting's value as a config would have it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
