"""What a dataclass field accepts, worked out from its annotation."""

import dataclasses
import enum
import inspect
import types
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

# Annotated as strings by TRL and transformers, which also take a boolean.
_ALSO_BOOLEAN = {"resume_from_checkpoint", "scale_rewards", "fsdp"}


@dataclass
class Kind:
    """The values that an annotation allows."""

    scalars: set[type] = dataclasses.field(default_factory=set)  # of bool, int, float and str
    choices: dict[str, object] = dataclasses.field(default_factory=dict)  # by name
    item: "Kind | None" = None  # of a list
    entry: "Kind | None" = None  # of a mapping's values
    optional: bool = False
    anything: bool = False

    def describe(self) -> str:
        words = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
        parts = [f"one of {', '.join(self.choices)}"] if self.choices else []
        parts += [word for scalar, word in words.items() if scalar in self.scalars]
        parts += ["a list ('[]' for an empty one)"] if self.item else []
        parts += ["a mapping (JSON in a flag)"] if self.entry else []
        return ", or ".join(parts) or "an object that only Python code can pass"


@dataclass(frozen=True)
class Option:
    """One setting. It is `ours` if a class of this package declares it."""

    field: dataclasses.Field
    kind: Kind
    ours: bool


def options_of(dataclass_types: Sequence[type]) -> dict[str, Option]:
    """Every setting by name. Where two classes share a name, the first describes it."""
    options: dict[str, Option] = {}
    for cls in dataclass_types:
        hints = typing.get_type_hints(cls)
        ours = {
            name
            for base in cls.__mro__
            if base.__module__.partition(".")[0] == "trl_papo"
            for name in inspect.get_annotations(base)
        }
        for field in dataclasses.fields(cls):
            if field.init and field.name not in options:
                options[field.name] = Option(field, _field_kind(field, hints[field.name]), field.name in ours)
    return options


def _field_kind(field: dataclasses.Field, annotation: object) -> Kind:
    kind = _kind(annotation)
    kind.optional |= field.default is None
    if field.name in _ALSO_BOOLEAN:
        kind.scalars.add(bool)
    if kind.entry and field.name.endswith("kwargs"):  # their `str` stands for JSON, never for a path
        kind.scalars.discard(str)
    if "choices" in field.metadata:
        chosen = kind.item or kind
        chosen.choices = {str(choice): choice for choice in field.metadata["choices"] if choice is not None}
        chosen.scalars.clear()
    return kind


def _kind(annotation: object) -> Kind:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    members = typing.get_args(annotation) if is_union else (annotation,)
    kind = Kind(scalars={member for member in members if member in (bool, int, float, str)})
    for member in members:
        origin, arguments = typing.get_origin(member) or member, typing.get_args(member)
        if member is types.NoneType:
            kind.optional = True
        elif member is Any:
            kind.anything = True
        elif origin is list:
            kind.item = _kind(arguments[0] if arguments else Any)
        elif origin is dict:
            kind.entry = _kind(arguments[1] if arguments else Any)
        elif origin is Literal:
            kind.choices |= {str(choice): choice for choice in arguments}
        elif isinstance(member, enum.EnumType):
            # In transformers, `SomeEnum | str` means a member or its name.
            listed: list[enum.Enum] = list(member)
            kind.choices |= {str(choice.value): choice.value if str in members else choice for choice in listed}
            kind.scalars.discard(str)
    return kind
