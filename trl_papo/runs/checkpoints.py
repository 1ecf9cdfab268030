"""The manifest that marks a checkpoint as complete."""

import json
import os
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.storage import JsonObject

MANIFEST = "papo_checkpoint.json"
FORMAT_VERSION = 1

_FOR_RESUMING = ("*.pt", "rng_state*.pth", "papo_*.safetensors", "global_step*", "latest", "zero_to_fp32.py")


class IncompleteCheckpoint(PapoError):
    pass


def read_manifest(checkpoint: str | Path) -> JsonObject:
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


def seal(folder: Path, contents: JsonObject) -> None:
    """Add the manifest, and wait until every file is on the disk."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    # What resuming does not read, a user may edit or delete.
    sizes = {
        str(path.relative_to(folder)): path.stat().st_size
        for path in files
        if path.suffix in (".safetensors", ".pt", ".pth") or path.name in (STATE_FILE, "latest")
    }
    manifest = {"format_version": FORMAT_VERSION, **contents, "files": sizes}
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1))
    for path in (*files, folder / MANIFEST):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def last_complete_checkpoint(run: str | Path) -> str | None:
    found = RunFolder(Path(run)).checkpoints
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


def keep_only_weights(checkpoint: Path) -> None:
    """Deletes what only resuming reads. The manifest goes first, so a kill leaves a checkpoint that is true to it."""
    with suppress(IncompleteCheckpoint):
        manifest = read_manifest(checkpoint)
        doomed = [path for pattern in _FOR_RESUMING for path in checkpoint.glob(pattern)]
        gone = {path.name for path in doomed}
        files = {name: size for name, size in manifest["files"].items() if Path(name).parts[0] not in gone}
        if doomed:
            thinned = {**manifest, "files": files, "save_only_model": True}
            write_atomically(checkpoint / MANIFEST, json.dumps(thinned, indent=1).encode())
        for path in doomed:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def size_of(folder: Path, resuming: bool = False) -> int:
    """In bytes: all of a checkpoint, or only the part that `keep_only_weights` deletes."""
    parts = [path for pattern in _FOR_RESUMING for path in folder.glob(pattern)] if resuming else [folder]
    return sum(file.stat().st_size for part in parts for file in (part, *part.rglob("*")) if file.is_file())


def disk_needed(weights: float, state: float, saves: int, limit: int | None, resumable: int | None) -> float:
    """Bytes for a run's checkpoints, with the one that is being written, and for its final model."""
    kept = min(saves, (limit or saves) + 1)
    return weights * (kept + 1) + state * min(kept, (resumable or kept) + 1)
