"""Dataclasses whose fields are also flags and YAML keys."""

import os
from dataclasses import MISSING, field, fields, is_dataclass
from typing import Any, TypeVar

from trl_papo.errors import PapoError

T = TypeVar("T")
Settings = dict[str, Any]  # by name, as a config and flags gave them


def option(default: object, help: str, choices: tuple[str, ...] | None = None) -> Any:
    return field(default=default, metadata={"help": help, **({"choices": list(choices)} if choices else {})})


def make_plain(settings: object) -> None:
    """A sweep gives NumPy's numbers, and a script gives paths. Checks and JSON need Python's own types."""
    for name, value in vars(settings).items():
        if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
            setattr(settings, name, value.tolist())
        elif isinstance(value, os.PathLike):
            setattr(settings, name, os.fspath(value))


def build(cls: type[T], settings: Settings, **overrides: object) -> T:
    """An instance of the dataclass `cls`, from those of `settings` that it has, then `overrides`."""
    assert is_dataclass(cls)
    wanted = [item for item in fields(cls) if item.init]
    values = {item.name: settings[item.name] for item in wanted if item.name in settings} | overrides
    for item in wanted:
        if item.name not in values and item.default is item.default_factory is MISSING:
            raise PapoError(f"{item.name} is required; set it in the config or with --{item.name}.")
    try:
        return cls(**values)
    except ValueError as error:
        raise PapoError(str(error)) from error
