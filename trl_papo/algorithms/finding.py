"""Finds the class that `algorithm` names, and builds it with the settings in `algorithm_kwargs`."""

import inspect
from collections.abc import Mapping
from typing import Self

from trl import GRPOConfig

from trl_papo.algorithms import ALGORITHMS, Algorithm
from trl_papo.dotted import import_dotted
from trl_papo.errors import PapoError, did_you_mean

# What a setting may be, by its annotation or else by its default. Any other annotation is not checked.
_KINDS: dict[object, tuple[type, ...]] = {float: (float, int), int: (int,), bool: (bool,), str: (str,)}


class ClassPath(str):
    """A class's dotted path, which also holds the class. It is stored as text, and works for a class in a notebook."""

    found: type

    def __new__(cls, found: type) -> Self:
        path = super().__new__(cls, f"{found.__module__}.{found.__qualname__}")
        path.found = found
        return path

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce_ex__(self, _: object) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def name_of(algorithm: str | type) -> str:
    """Give the text that stands for a class in a config. Anything else is returned as it is."""
    if not isinstance(algorithm, type):
        return algorithm
    return next((name for name, known in ALGORITHMS.items() if known is algorithm), None) or ClassPath(algorithm)


def find_algorithm(name: str) -> type[Algorithm]:
    """Find an algorithm by its name, or a user's own by its path."""
    if isinstance(name, Algorithm):
        raise PapoError(f"algorithm takes the class, {type(name).__name__}; put its settings in algorithm_kwargs.")
    if isinstance(name, str) and not {".", ":"}.intersection(name):
        if known := ALGORITHMS.get(name) or ALGORITHMS.get(name.strip().lower()):
            return known
        hint = did_you_mean(name, ALGORITHMS)
        raise PapoError(f"algorithm={name!r} is not one of: {', '.join(ALGORITHMS)}; nor a path/file.py:name.{hint}")
    found = name.found if isinstance(name, ClassPath) else import_dotted(name, "algorithm")
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        raise PapoError(f"algorithm={name!r} must be a subclass of trl_papo.algorithms.Algorithm.")
    return found


def _own_settings(method: type[Algorithm]) -> dict[str, inspect.Parameter]:
    """List a method's settings, with its parents' where it passes `**kwargs` on."""
    settings: dict[str, inspect.Parameter] = {}
    for owner in (each for each in method.__mro__ if "__init__" in vars(each)):
        parameters = list(inspect.signature(vars(owner)["__init__"]).parameters.values())[2:]
        named = (each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
        settings = {each.name: each for each in named} | settings
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            break
    return settings


def build_algorithm(config: GRPOConfig) -> Algorithm:
    """Build the config's algorithm. A setting that it does not take, or of the wrong kind, is refused."""
    method, given = find_algorithm(config.algorithm), config.algorithm_kwargs or {}
    if not isinstance(given, Mapping):
        raise PapoError(f"algorithm_kwargs={given!r} must be a mapping from a setting's name to its value.")
    settings = _own_settings(method)
    for name, value in given.items():
        if name not in settings:
            takes = f"it takes {', '.join(settings)}" if settings else "it takes none"
            hint = " That is a field of the config itself." if hasattr(config, name) else did_you_mean(name, settings)
            raise PapoError(f"algorithm_kwargs has {name!r}, which is no setting of {config.algorithm}: {takes}.{hint}")
        setting = settings[name]
        by_default = float if type(setting.default) is int else type(setting.default)
        wanted = by_default if setting.annotation is setting.empty else setting.annotation
        if wanted in _KINDS and not isinstance(value, (*_KINDS[wanted], type(setting.default))):
            raise PapoError(f"algorithm_kwargs has {name}={value!r}, and that setting takes a {wanted.__name__}.")
    try:
        inspect.signature(method).bind(config, **given)
    except TypeError as error:
        raise PapoError(f"{config.algorithm} cannot be built: {error}. Give it in algorithm_kwargs.") from None
    return method(config, **given)
