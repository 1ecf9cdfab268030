"""A dataclass field that is also a flag and a YAML key."""

from dataclasses import field
from typing import Any


def option(default: Any, help: str, choices: tuple[str, ...] | None = None) -> Any:
    return field(default=default, metadata={"help": help, **({"choices": list(choices)} if choices else {})})
