"""Gives each combination its folder, and lets copies of a sweep take turns at one."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from trl_papo.cli.sweeping.combinations import Combination
from trl_papo.disk import lock_inside
from trl_papo.errors import PapoError
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.sweep import SWEEP_FILE, SweptRun, spelled, swept_runs


def find_folders(sweep: Path, combinations: list[Combination]) -> list[Path]:
    """Give each combination the folder of the run that has its settings, or else a new one. Nothing is written."""
    RunFolder(sweep).check_writable()
    if RunFolder(sweep).was_trained_in or RunFolder(sweep).has_model:
        raise PapoError(f"{sweep} holds a single run or a model. Give the sweep an output_dir of its own.")
    stored, folders = swept_runs(sweep), list[Path]()
    taken: set[str] = set()  # some file systems do not tell capitals from small letters
    for combination in combinations:
        record, name = combination.record(), combination.folder_name()
        same = (path for path, run in stored.items() if path not in folders and not run.differences(record))
        folder = sweep / (combination.folder_name(marked=True) if name.casefold() in taken else name)
        folder = folder if folder in stored and not stored[folder].differences(record) else next(same, folder)
        _stored_as(folder, record)
        taken.add(folder.name.casefold())
        folders.append(folder)
    return folders


def _stored_as(folder: Path, wanted: SweptRun) -> SweptRun | None:
    """Read the folder's record, and refuse a folder that belongs to something else."""
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else [folder.name] * folder.exists()
    if (stored := SweptRun.read(folder)) is None and any(not name.startswith(".") for name in names):
        raise PapoError(f"{folder} exists and has no {SWEEP_FILE}. Move it away, or choose another output_dir.")
    if stored is not None and (differing := stored.differences(wanted)):
        before, now = (
            ", ".join(f"{name}={spelled(run.settings.get(name))}" for name in differing) for run in (stored, wanted)
        )
        raise PapoError(
            f"{folder} was begun with {before}, and this command has {now}. Choose another output_dir, or name the "
            "setting after --vary to keep both."
        )
    return stored


@contextmanager
def claimed(folder: Path, combination: Combination) -> Iterator[SweptRun | None]:
    """Hold a run for this process and give its record, or give None if another holds it. A killed process lets go."""
    with ExitStack() as stack:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(lock_inside(folder))
        except BlockingIOError:
            yield None
            return
        except OSError as error:
            if not (folder / ".lock").exists():
                raise
            warnings.warn(
                f"{folder.parent} takes no locks ({error.strerror}), so run only one copy of this sweep.", stacklevel=1
            )
        wanted = combination.record()
        record = _stored_as(folder, wanted) or wanted
        record.values, record.settings = record.values | wanted.values, wanted.settings
        record.write(folder)
        yield record
