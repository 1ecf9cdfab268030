"""A checkpoint's weights as they lie in its files, without building the model."""

from collections.abc import Iterable, Iterator, Mapping

import torch
from safetensors import safe_open
from torch import Tensor
from transformers.modeling_utils import load_state_dict, str_to_torch_dtype

from trl_papo.models.checkpoints.hub import find_file, read_json, reading

_FILES = ("model.safetensors", "pytorch_model.bin")


def _shards(path: str, **options: object) -> Iterator[str]:
    for name in _FILES:
        if whole := find_file(path, name, **options):  # as in transformers, it goes before an index
            yield whole
            return
        if index := read_json(path, f"{name}.index.json", **options):
            names = sorted(set(index["weight_map"].values()))
            yield from filter(None, (find_file(path, each, **options) for each in names))
            return


def stored_weights(path: str, device: str = "cpu", **options: object) -> Iterator[tuple[str, Tensor]]:
    """A shard at a time. On the meta device only their headers are read."""
    for file in _shards(path, **options):
        with reading(path, "weights"):
            weights = _headers(file) if device == "meta" else load_state_dict(file, map_location=device)
        yield from weights.items()


def main_dtype(weights: Iterable[Tensor]) -> torch.dtype:
    """Give the dtype of the first matrix, since norms may be stored wider than the rest."""
    return next((each.dtype for each in weights if each.is_floating_point() and each.dim() > 1), torch.float32)


def stored_dtype(path: str, **options: object) -> torch.dtype:
    return main_dtype(weight for _, weight in stored_weights(path, "meta", **options))


class WeightFiles:
    """A checkpoint's weights by their stored names, read one at a time. `files` are its shards, where those are known.

    Attributes:
        headers: Each weight's shape and dtype, as a tensor on the meta device.
    """

    def __init__(self, path: str, options: Mapping[str, object] | None = None, files: Iterable[str] = ()) -> None:
        self.path = path
        self.headers: dict[str, Tensor] = {}
        self._file_of: dict[str, str] = {}
        self._pickle: dict[str, dict[str, Tensor]] = {}  # the last that was opened, since it is read whole
        for file in files or _shards(path, **options or {}):
            with reading(path, "weights"):
                headers = _headers(file)
            self.headers |= headers
            self._file_of |= dict.fromkeys(headers, file)

    def read(self, name: str) -> Tensor:
        file = self._file_of[name]
        with reading(self.path, "weights"):
            if file.endswith(".safetensors"):
                with safe_open(file, "pt", backend="pread") as weights:  # mapped pages would stay in memory
                    return weights.get_tensor(name)
            if file not in self._pickle:
                self._pickle = {file: load_state_dict(file)}
            return self._pickle[file][name].clone()


def _headers(file: str) -> dict[str, Tensor]:
    if not file.endswith(".safetensors"):
        return load_state_dict(file, map_location="meta")
    with safe_open(file, "pt", backend="pread") as weights:  # a small machine may refuse to map a large file
        slices = {name: weights.get_slice(name) for name in sorted(weights.offset_keys())}
        return {
            name: torch.empty(each.get_shape(), dtype=str_to_torch_dtype[each.get_dtype()], device="meta")
            for name, each in slices.items()
        }
