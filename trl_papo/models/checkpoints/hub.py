"""Finding a checkpoint's files, in a folder or on the hub, with errors that a user can act on."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from safetensors import SafetensorError
from transformers.utils import cached_file

from trl_papo.errors import PapoError

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


def hub_options(kwargs: Mapping[str, object]) -> dict[str, Any]:
    return {key: kwargs[key] for key in _HUB_OPTIONS if kwargs.get(key) is not None}


def locate(path: str | os.PathLike) -> str:
    """A hub id as it is, and a folder as an absolute path: an adapter records it, and is opened from anywhere."""
    path = os.path.expanduser(os.fspath(path))
    if os.path.isdir(path):
        return os.path.abspath(path)
    if os.path.exists(path):
        raise PapoError(f"{path} is a file; give the checkpoint's folder.")
    if not path or path.startswith((".", os.sep)) or path.count("/") > 1:
        raise PapoError(f"The model folder {path!r} does not exist.")
    return path


@contextmanager
def reading(path: str, what: str) -> Iterator[None]:
    try:
        yield
    except PapoError:
        raise
    except (OSError, ValueError, SafetensorError) as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if os.path.isdir(path):
            raise PapoError(f"Cannot read the {what} in {path}: {cause}") from error
        if os.path.isabs(path):
            raise PapoError(f"Cannot read the {what} in {path}: that folder has been deleted or moved.") from error
        raise PapoError(
            f"Cannot get the {what} of {path!r}: there is no such folder, and the Hugging Face hub could not be "
            f"reached or does not have it. Check the name and the connection, or give a downloaded folder. ({cause})"
        ) from error


def find_file(path: str, name: str, **kwargs: object) -> str | None:
    with reading(path, name):
        return cached_file(
            path,
            name,
            _raise_exceptions_for_missing_entries=False,
            _raise_exceptions_for_connection_errors=False,
            **hub_options(kwargs),
        )


def commit_of(path: str, **kwargs: object) -> str | None:
    """Give the commit that a hub id's `revision` stands for. None for a folder, or if no revision is asked for."""
    if os.path.isdir(path) or not kwargs.get("revision"):
        return None
    found = re.findall(r"snapshots[/\\]([0-9a-f]{40})", find_file(path, "config.json", **kwargs) or "")
    return found[-1] if found else str(kwargs["revision"])


def read_json(path: str, name: str, **kwargs: object) -> dict[str, Any] | None:
    """A checkpoint's JSON file, or None when it has none of that name."""
    if (file := find_file(path, name, **kwargs)) is None:
        return None
    with reading(path, name), open(file, "rb") as handle:
        return json.loads(handle.read())
