"""A checkpoint's weights as they lie in its files, without building the model."""

from collections.abc import Iterator

import torch
from torch import Tensor
from transformers.modeling_utils import load_state_dict

from trl_papo.models.hub import find_file, read_json, reading

_FILES = ("model.safetensors", "pytorch_model.bin")


def _shards(path: str, **options: object) -> Iterator[str]:
    for name in _FILES:
        index = read_json(path, f"{name}.index.json", **options)
        names = sorted(set(index["weight_map"].values())) if index else [name]
        files = filter(None, (find_file(path, each, **options) for each in names))
        if first := next(files, None):
            yield first
            yield from files
            return


def stored_weights(path: str, device: str = "cpu", **options: object) -> Iterator[tuple[str, Tensor]]:
    """A shard at a time. On the meta device only their headers are read."""
    for file in _shards(path, **options):
        with reading(path, "weights"):
            weights = load_state_dict(file, map_location=device)
        yield from weights.items()


def stored_dtype(path: str, **options: object) -> torch.dtype:
    """That of the first matrix, since norms may be stored wider than the rest."""
    weights = (weight for _, weight in stored_weights(path, "meta", **options))
    return next((each.dtype for each in weights if each.is_floating_point() and each.dim() > 1), torch.float32)
