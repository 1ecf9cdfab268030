"""Finds a user's function or class by its dotted path."""

import importlib
import os
import sys

from trl_papo.errors import PapoError


def import_dotted(path: str, setting: str) -> object:
    """Import `package.module.name`, looking in the working folder too. `setting` is named in the error."""
    if not isinstance(path, str):
        raise PapoError(f"{setting} is saved with the run, so it must be text such as 'module.name', not {path!r}.")
    module_name, _, name = path.replace(":", ".").rpartition(".")
    if not module_name or module_name.startswith("."):
        raise PapoError(f"{setting}={path!r} is not a dotted path; write it as module.name.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise PapoError(f"{setting}={path!r}: cannot import {module_name} ({error}).") from error
    if not hasattr(module, name):
        raise PapoError(f"{setting}={path!r}: {module_name} has no {name!r}.")
    return getattr(module, name)
