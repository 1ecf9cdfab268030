"""Writes a model's weights under its base's names, holding about one shard of them in memory."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor

from trl_papo.handover.layout import Layout
from trl_papo.models.checkpoints.weight_files import main_dtype

_SHARD_BYTES = (2**27, 5 * 10**9)  # the least and the most, around a thirty-second of the model


def whole_weights(trained: Layout, start: Layout | None) -> Iterator[tuple[str, Tensor]]:
    """Give the weights of a model that was trained without an adapter.

    Args:
        trained: The model's own files.
        start: Those of the model that its run began with. They give the names, and the tensors that saving leaves out:
            those that the model does not load, such as BERT's pooler, and the second copy of a tied weight.
    """
    for part in trained.parts:
        theirs = start.part_of.get(part.name, part) if start else part
        names = part.stored if part.is_converted or theirs.is_converted else theirs.stored
        yield from ((name, trained.files.read(stored)) for name, stored in zip(names, part.stored, strict=False))
    if start is None:
        return
    for part in start.parts:
        if not part.loaded and part.name not in trained.files.headers and part.name not in trained.shapes:
            yield part.name, start.files.read(part.name)
        elif part.loaded and all(name in trained.shapes and name not in trained.part_of for name in part.loaded):
            yield from start.as_stored(part, {name: trained.read(name) for name in part.loaded}).items()


def write_weights(
    folder: Path, weights: Iterable[tuple[str, Tensor]], source: Layout, dtype: torch.dtype | None
) -> None:
    """Write the weights in shards, with an index.

    Args:
        folder: Where they go.
        weights: Each tensor with its stored name. None is kept once its shard is written.
        source: The files that they come from.
        dtype: What the weights are cast to, but for those that the model keeps in float32. None keeps the source's.
    """
    headers, exact = source.files.headers, source.model._keep_in_fp32_modules_strict or ()
    size = sum(header.nbytes for header in headers.values())
    limit = min(max(size // 32, _SHARD_BYTES[0]), _SHARD_BYTES[1])

    shard: dict[str, Tensor] = {}
    shards: list[dict[str, int]] = []  # the bytes of each tensor in each

    def flush() -> None:
        save_file(shard, folder / f"{len(shards)}.safetensors", {"format": "pt"})
        shards.append({name: weight.nbytes for name, weight in shard.items()})
        shard.clear()

    held, usual = 0, main_dtype(headers.values())
    for name, weight in weights:
        if weight.is_floating_point():
            stored = headers[name].dtype if name in headers else usual
            weight = weight.to(stored if dtype is None or any(part in name for part in exact) else dtype)
        shard[name] = weight.contiguous()
        held += weight.nbytes
        del weight
        if held >= limit:
            flush()
            held = 0
    if shard:
        flush()
    _name_shards(folder, shards)


def _name_shards(folder: Path, shards: list[dict[str, int]]) -> None:
    """Their names hold their number, which is known only at the end."""
    weight_map: dict[str, str] = {}
    for place, shard in enumerate(shards):
        name = f"model-{place + 1:05}-of-{len(shards):05}.safetensors" if len(shards) > 1 else "model.safetensors"
        (folder / f"{place}.safetensors").rename(folder / name)
        weight_map |= dict.fromkeys(shard, name)
    index = {"metadata": {"total_size": sum(sum(shard.values()) for shard in shards)}, "weight_map": weight_map}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2, sort_keys=True) + "\n")
