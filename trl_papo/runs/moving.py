"""Moves a run into `earlier-N/`. The list of moves is written first, so that the next run can finish them."""

import itertools
import json
import os
import shutil
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError

_JOURNAL = ".moving.json"


def set_aside(run: Path, paths: Sequence[Path], what: str, copied: Sequence[Path] = ()) -> None:
    """Move `paths` and copy the files `copied` to the same places in a new folder. `what` describes them."""
    if not paths:
        return
    target = next(path for number in itertools.count(1) if not os.path.lexists(path := run / f"earlier-{number}"))
    journal = {"to": target.name, "paths": [str(path.relative_to(run)) for path in paths]}
    try:
        for file in copied:
            (copy := target / file.relative_to(run)).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(file, copy)
        write_atomically(run / _JOURNAL, json.dumps(journal).encode())
    except OSError as error:
        raise PapoError(f"Cannot set aside {what} in {run}: {error}. Choose another output_dir.") from error
    finish(run)
    warnings.warn(f"{run} held {what}. Nothing is lost: see {target}.", stacklevel=2)


def finish(run: Path) -> None:
    """Makes the listed moves that are still to be made, if there is a list."""
    if (journal := _read_journal(run)) is None:
        return
    target, names = journal
    try:
        for name in names:
            if os.path.lexists(run / name):
                (target / name).parent.mkdir(parents=True, exist_ok=True)
                (run / name).rename(target / name)
                if name.parts[0] != "completions":  # TRL has made that folder for the new run
                    _remove_if_empty([run / parent for parent in name.parents[:-1]])
        (run / _JOURNAL).unlink()
    except OSError as error:
        raise PapoError(f"Cannot move a run to {target}: {error}. Mend that, and start training again.") from error


def refuse_unfinished(run: Path) -> None:
    if (journal := _read_journal(run)) is not None:
        raise PapoError(
            f"Training was stopped while it moved the run in {run} to {journal[0]}, so each holds a part. Start "
            f"training there again to finish that; or move the files back, and delete {run / _JOURNAL}."
        )


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def _read_journal(run: Path) -> tuple[Path, list[Path]] | None:
    if not os.path.isfile(file := run / _JOURNAL):
        return None
    try:
        journal = json.loads(file.read_bytes())
        target, *names = map(Path, (journal["to"], *journal["paths"]))
        if any(name.is_absolute() or ".." in name.parts or not name.parts for name in (target, *names)):
            raise ValueError("it names a path outside the run")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise PapoError(f"{file} is damaged ({error}); look in the newest earlier-N, and delete this file.") from error
    return run / target, names
