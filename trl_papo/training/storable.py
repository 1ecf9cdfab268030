"""Turns plain Python values and tensors into JSON and named tensors, and back, so that a checkpoint needs no pickle."""

import json
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from typing import Any

import numpy
import torch
from torch import Tensor

_TREE = "tree"  # the tensor that holds the JSON's bytes
_COLLECTIONS = {each.__name__: each for each in (list, tuple, set, frozenset)}
_MAPPINGS = {each.__name__: each for each in (dict, OrderedDict, Counter)}
_FACTORIES = {each.__name__: each for each in (int, float, list, dict, set)}


@dataclass(frozen=True)
class Stored:
    """A copy of a value, which later changes to that value do not reach."""

    tree: str
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, value: object) -> "Stored":
        """Copy a value. Raises a `TypeError` that names the kind of any part which cannot be stored."""
        tensors: dict[str, Tensor] = {}
        return cls(json.dumps(_encoded(value, tensors)), tensors)

    @classmethod
    def from_file(cls, tensors: dict[str, Tensor]) -> "Stored":
        return cls(tensors[_TREE].numpy().tobytes().decode(), tensors)

    def for_file(self) -> dict[str, Tensor]:
        return self.tensors | {_TREE: torch.frombuffer(bytearray(self.tree.encode()), dtype=torch.uint8)}

    def equals(self, other: "Stored") -> bool:
        return self.tree == other.tree and all(each.equal(other.tensors[key]) for key, each in self.tensors.items())

    def value(self, device: torch.device) -> Any:
        """Make the value again. A tensor that was not on the CPU goes to `device`."""
        return _decoded(json.loads(self.tree), self.tensors, device)


def _encoded(value: Any, tensors: dict[str, Tensor]) -> object:
    def kept(tensor: Tensor) -> str:
        tensors[key := str(len(tensors))] = tensor.detach().to("cpu", copy=True).contiguous()
        return key

    def each_of(items: Any) -> list[object]:
        return [_encoded(item, tensors) for item in items]

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return ["tensor", kept(value), value.device.type == "cpu"]
    if isinstance(value, numpy.ndarray | numpy.generic):
        return ["array", kept(torch.from_numpy(numpy.array(value)))]
    if isinstance(value, torch.Generator):
        return ["generator", kept(value.get_state()), value.device.type == "cpu"]
    if kind is deque:
        return ["deque", each_of(value), value.maxlen]
    if kind is defaultdict and value.default_factory in _FACTORIES.values():
        return ["defaultdict", each_of(value.items()), value.default_factory.__name__]
    if kind in _MAPPINGS.values() or kind in _COLLECTIONS.values():
        return [kind.__name__, each_of(value.items() if isinstance(value, dict) else value)]
    raise TypeError(kind.__name__)


def _decoded(tree: Any, tensors: dict[str, Tensor], device: torch.device) -> object:
    match tree:
        case ["tensor", key, on_cpu]:
            return tensors[key].to("cpu" if on_cpu else device, copy=True)
        case ["array", key]:
            return tensors[key].numpy().copy()[()]
        case ["generator", key, on_cpu]:
            return torch.Generator("cpu" if on_cpu else device).set_state(tensors[key].clone())
        case [kind, encoded, *more]:
            items: list[Any] = [_decoded(item, tensors, device) for item in encoded]
            if kind == "deque":
                return deque(items, *more)
            if kind == "defaultdict":
                return defaultdict(_FACTORIES[more[0]], items)
            return _MAPPINGS[kind](dict(items)) if kind in _MAPPINGS else _COLLECTIONS[kind](items)
    return tree
