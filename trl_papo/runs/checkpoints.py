"""The manifest that marks a checkpoint as complete."""

import json
import os
import shutil
import warnings
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.model_files import matching
from trl_papo.runs.storage import JsonObject

MANIFEST = "papo_checkpoint.json"
FORMAT_VERSIONS = (1, 2)  # a checkpoint has the first, unless it holds what only the second can

_FOR_RESUMING = ("*.pt", "rng_state*.pth", "papo_*.safetensors", "global_step*", "latest", "zero_to_fp32.py")


class IncompleteCheckpoint(PapoError):
    pass


def read_manifest(checkpoint: str | Path) -> JsonObject:
    """The manifest of a checkpoint, if all that it lists is there."""
    try:
        manifest = json.loads(Path(checkpoint, MANIFEST).read_bytes())
        if manifest["format_version"] not in FORMAT_VERSIONS:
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
    manifest = {"format_version": FORMAT_VERSIONS[0], **contents, "files": sizes}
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
        written = {"zero_to_fp32.py", *(Path(name).parts[0] for name in manifest["files"])}
        doomed = [path for path in matching(checkpoint, _FOR_RESUMING) if path.name in written]
        gone = {path.name for path in doomed}
        files = {name: size for name, size in manifest["files"].items() if Path(name).parts[0] not in gone}
        if doomed:
            thinned = {**manifest, "files": files, "save_only_model": True}
            write_atomically(checkpoint / MANIFEST, json.dumps(thinned, indent=1).encode())
        for path in doomed:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def delete_oldest(run: RunFolder, limit: int, kept: Collection[str | Path | None]) -> None:
    """Delete the oldest checkpoints until `limit` are left, but none of those in `kept`.

    Each is renamed first, so that neither a kill nor a running `eval` meets half a checkpoint.
    """
    saved = [path for path in run.checkpoints.values() if (path / MANIFEST).exists()]
    places = {Path(path).resolve() for path in kept if path}
    spare, hidden = [path for path in saved if path.resolve() not in places], run.path / ".deleting"
    for path in spare[: max(0, len(saved) - limit)]:
        with suppress(OSError):  # as in transformers, a checkpoint that cannot be deleted does not stop the run
            hidden.mkdir(exist_ok=True)
            path.rename(hidden / path.name)
    shutil.rmtree(hidden, ignore_errors=True)


def size_of(folder: Path, resuming: bool = False) -> int:
    """In bytes: all of a checkpoint, or only the part that `keep_only_weights` deletes."""
    parts = matching(folder, _FOR_RESUMING) if resuming else [folder]
    return sum(file.stat().st_size for part in parts for file in (part, *part.rglob("*")) if file.is_file())


def disk_needed(weights: float, state: float, saves: int, limit: int | None, resumable: int | None) -> float:
    """Bytes for a run's checkpoints, with the one that is being written, and for its final model."""
    kept = min(saves, (limit or saves) + 1)
    return weights * (kept + 1) + state * min(kept, (resumable or kept) + 1)
