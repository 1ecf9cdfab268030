"""Finds the files that a run has stored the paths of, after the run's folder has been moved or copied."""

import glob
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.option import Settings
from trl_papo.runs import storage

_NAME_IN_A_FILE = re.compile(r"(?<=\.py)(:+\w*)\Z|\Z")


def earlier_places(records: Path) -> list[str]:
    """List the folders in which the run with these records has been trained, the latest first."""
    with suppress(OSError, PapoError, KeyError, TypeError):
        run = storage.parse_object((file := records / storage.RUN_FILE).read_bytes(), file)
        if "folders" in run:
            return list(run["folders"])
        place = os.path.join(run["settings"].get("working_directory", ""), run["settings"]["output_dir"])
        return [os.path.normpath(place)] if os.path.isabs(place) else []
    return []


@dataclass(frozen=True)
class Move:
    """A folder's present place, and the places that it had when paths were stored."""

    now: str
    before: list[str]

    def found(self, stored: str) -> str:
        """Give the place of a stored path today.

        What lay in the folder has gone with it. Anything else is looked for where it was, and then at the same place
        relative to the folder, as when a whole project is moved. A path that is found nowhere is returned as it is.
        """
        path, name = _NAME_IN_A_FILE.split(stored, maxsplit=1)[:2]
        for old in self.before if os.path.isabs(path) else ():
            new = os.path.normpath(os.path.join(self.now, os.path.relpath(path, old)))
            if (Path(path).is_relative_to(old) or not _exists(path)) and _exists(new):
                return new + (name or "")
        return stored

    def settings(self, stored: Settings) -> Settings:
        """Give the settings with every path in them as it is today."""

        def found(value: object) -> object:
            if isinstance(value, list):
                return list(map(found, value))
            return self.found(value) if isinstance(value, str) else value

        return {name: found(value) for name, value in stored.items()}


def _exists(path: str) -> bool:
    """A data set's path may be a pattern."""
    return os.path.exists(path) or ("\0" not in path and any(glob.iglob(path, recursive=True)))
