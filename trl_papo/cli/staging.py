"""A new folder that is whole or absent."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError

from trl_papo.errors import PapoError


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A hidden folder beside `target`, which takes its name once it is whole."""
    staging = target.with_name(f".{target.name}.{os.getpid()}.partial")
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
