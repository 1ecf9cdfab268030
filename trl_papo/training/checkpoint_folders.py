"""Checkpoint folders on disk: the manifest that marks one as complete, and which of them belong to the run in hand."""

import itertools
import json
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from trl_papo.errors import PapoError

MANIFEST = "papo_checkpoint.json"
FORMAT_VERSION = 1


class IncompleteCheckpoint(PapoError):
    pass


def read_manifest(checkpoint: str | Path) -> dict[str, Any]:
    """The manifest of a checkpoint, if all that it lists is there."""
    try:
        manifest = json.loads(Path(checkpoint, MANIFEST).read_bytes())
        if manifest["format_version"] != FORMAT_VERSION:
            raise PapoError(f"{checkpoint} was saved by a newer trl-papo; upgrade to resume it.")
        for name, size in manifest["files"].items():
            if Path(checkpoint, name).stat().st_size != size:
                raise OSError(f"{name} is not {size} bytes long")
    except PapoError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise IncompleteCheckpoint(f"{checkpoint} is not a complete checkpoint of trl-papo ({error}).") from error
    return manifest


def seal(folder: Path, contents: dict[str, Any]) -> None:
    """Add the manifest, and wait until every file is on the disk."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    # What resuming does not read, a user may edit or delete.
    sizes = {
        str(path.relative_to(folder)): path.stat().st_size
        for path in files
        if path.suffix in (".safetensors", ".pt", ".pth") or path.name in ("trainer_state.json", "latest")
    }
    manifest = {"format_version": FORMAT_VERSION, **contents, "files": sizes}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1))
    for path in (*files, folder / MANIFEST):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def checkpoints_of(run: str | Path) -> dict[int, Path]:
    """A run's checkpoint folders by update, in order."""
    found = (path for path in Path(run).glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name))
    return dict(sorted((int(path.name.partition("-")[2]), path) for path in found))


def last_complete_checkpoint(run: str | Path) -> str | None:
    found = checkpoints_of(run)
    for path in reversed(found.values()):
        try:
            read_manifest(path)
        except IncompleteCheckpoint as error:
            warnings.warn(f"{error} Passing over it.", stacklevel=2)
        else:
            return str(path)
    if found:
        raise PapoError(f"None of the {len(found)} checkpoints in {run} is complete. Move them away to start afresh.")
    return None


def set_aside(checkpoints: Sequence[Path]) -> None:
    """Moves checkpoints that this run does not continue to where neither resuming nor `save_total_limit` finds them."""
    if not checkpoints:
        return
    run = checkpoints[0].parent
    folder = next(path for number in itertools.count(1) if not (path := run / f"earlier-{number}").exists())
    folder.mkdir()
    for path in checkpoints:
        path.rename(folder / path.name)
    warnings.warn(
        f"{run} held checkpoints that this run does not continue, up to {checkpoints[-1].name}. They are now in "
        f"{folder}. To go on from one of them, give its path as resume_from_checkpoint.",
        stacklevel=2,
    )
