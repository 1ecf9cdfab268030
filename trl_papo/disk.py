"""Writing that a kill, a full disk or a second process cannot leave half done."""

import fcntl
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safetensors import SafetensorError

from trl_papo.errors import PapoError


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")  # process ids repeat across machines


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, never a part of either."""
    staging = _beside(path)
    try:
        staging.write_bytes(content)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A hidden folder beside `target`, which takes its name once it is whole."""
    staging = _beside(target)
    try:
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise PapoError(f"output_dir={str(target)!r} exists and is not an empty folder; name a new one.")
        staging.mkdir(parents=True)
        yield staging
        staging.rename(target)  # replaces only an empty folder
    except (OSError, SafetensorError) as error:
        raise PapoError(f"Cannot write {target}: {error}. Free some space, or name another output_dir.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def locked(folder: Path, refusal: str) -> Iterator[None]:
    """Holds `folder` for this process, or raises `refusal` if another holds it. A killed process lets go."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some cluster file systems have no locks
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise PapoError(refusal) from None
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_UN)  # closing is not enough while a forked child lives
        os.close(handle)
