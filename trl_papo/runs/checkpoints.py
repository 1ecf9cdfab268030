"""The manifest that marks a checkpoint as complete."""

import json
import os
import warnings
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.storage import JsonObject

MANIFEST = "papo_checkpoint.json"
FORMAT_VERSION = 1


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
