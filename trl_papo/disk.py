"""Writing that a kill, a full disk or a second process cannot leave half done."""

import fcntl
import os
import shutil
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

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


def lock_inside(folder: Path) -> IO[bytes]:
    """Lock a file in `folder` until the result is closed. `BlockingIOError` means that another process has it.

    The lock is on a file, because network file systems do not tell other machines of a lock on a folder.
    """
    handle = (folder / ".lock").open("ab")
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        handle.close()
        raise
    return handle


def _clear_abandoned(parent: Path) -> None:
    """Deletes the hidden folders of processes that were killed. A process that is alive holds its folder's lock."""
    for folder in parent.glob(f".*.{'[0-9a-f]' * 12}.partial"):
        if not folder.is_dir() or folder.is_symlink():
            continue
        try:
            with lock_inside(folder):
                shutil.rmtree(folder, ignore_errors=True)
        except (BlockingIOError, FileNotFoundError):
            continue
        except OSError as error:
            warnings.warn(
                f"Cannot tell whether {folder} is still being written ({error.strerror}). If not, delete it.",
                stacklevel=1,
            )


@contextmanager
def _exiting_on(number: signal.Signals) -> Iterator[None]:
    """Turns a signal that would end the process at once into an exit that cleans up."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(number) != signal.SIG_DFL:
        yield
        return
    signal.signal(number, lambda *_: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Give a hidden folder beside `target`, which takes its name once it is whole.

    An error, Ctrl-C or SIGTERM deletes the hidden folder. After SIGKILL, the next call for any target beside this one
    does.
    """
    hidden = _beside(target)
    unlocked = hidden.with_suffix(".new")  # under this name, no other process takes it for abandoned
    try:
        with _exiting_on(signal.SIGTERM), _exiting_on(signal.SIGHUP), ExitStack() as stack:
            _clear_abandoned(target.parent)
            if target.exists() and (not target.is_dir() or any(target.iterdir())):
                raise PapoError(f"output_dir={str(target)!r} exists and is not an empty folder; name a new one.")
            for folder in (unlocked, hidden):
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
            (unlocked / "content").mkdir(parents=True)
            with suppress(OSError):  # some cluster file systems have no locks
                stack.enter_context(lock_inside(unlocked))
            unlocked.rename(hidden)
            yield hidden / "content"
            (hidden / "content").rename(target)  # replaces only an empty folder
    except (OSError, SafetensorError) as error:
        raise PapoError(f"Cannot write {target}: {error}. Free some space, or name another output_dir.") from error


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
