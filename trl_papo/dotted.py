"""Finds a user's function or class by `module.name` or `path/file.py:name`, and their line in a traceback."""

import importlib
import importlib.util
import os
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType

from trl_papo.errors import PapoError, did_you_mean

_FILE = re.compile(r"(.*\.py)(?::+(\w*))?", re.DOTALL)
_folders: set[Path] = set()  # of the modules that settings have named


def names_a_file(path: str) -> bool:
    return _FILE.fullmatch(path) is not None and not os.path.isdir(path)


def anchored(path: str, folder: str) -> str:
    """The same name for use from anywhere, if it is a file that lies in `folder`."""
    if (match := _FILE.fullmatch(path)) and os.path.isfile(file := os.path.join(folder, os.path.expanduser(match[1]))):
        return f"{os.path.abspath(file)}:{match[2]}"
    return path


def search_also(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)


def import_dotted(path: str, setting: str) -> object:
    """A module is looked for in the working folder too. `setting` is named in the error."""
    if not isinstance(path, str):
        raise PapoError(f"{setting} is saved with the run, so it must be text such as 'module.name', not {path!r}.")
    file = _FILE.fullmatch(path)
    place, name = file.groups() if file else path.replace(":", ".").rpartition(".")[::2]
    if not (place and name) or (not file and (place.startswith(".") or "/" in place)):
        raise PapoError(f"{setting}={path!r} is not a dotted path; write it as module.name or path/file.py:name.")
    search_also(os.getcwd())
    try:
        module = _run_file(Path(place).expanduser().resolve()) if file else importlib.import_module(place)
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        cause = f"{type(error).__name__}: {error}{_place(frames[0]) if frames else ''}"
        raise PapoError(f"{setting}={path!r}: cannot import {place}: {cause}") from error
    if source := getattr(module, "__file__", None):
        _folders.add(Path(source).parent)
    if not hasattr(module, name):
        own = [each for each, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise PapoError(f"{setting}={path!r}: {place} has no {name!r}.{did_you_mean(name, own)}")
    return getattr(module, name)


def _run_file(file: Path) -> ModuleType:
    """Once, and able to import its neighbours. It never takes the name of another module."""
    search_also(str(file.parent))
    name = file.stem.replace(".", "_")
    while (found := sys.modules.get(name)) or (other := importlib.util.find_spec(name)):
        origin = getattr(found, "__file__", None) if found else other and other.origin
        if origin and Path(origin).resolve() == file:
            return importlib.import_module(name)
        name += "_"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def users_line(error: BaseException, function: object = None) -> str:
    """The last place in a user's own code that `error` passed, to end a message with; "" if there is none."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent in _folders or (code and frame.filename == code.co_filename)
        if not Path(frame.filename).is_relative_to(Path(__file__).parent)
    ]
    return _place(frames[-1]) if frames else ""


def _place(frame: traceback.FrameSummary) -> str:
    return f" (at {frame.filename}, line {frame.lineno}, in {frame.name})"
