"""Keys and values kept between the steps of a rollout."""

import torch
from torch import Tensor


class KVCache:
    """One preallocated (rows, columns, heads, head size) pair a layer, written in place at true columns."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.written = slice(0, 0)  # the columns that the pass in hand feeds
        self.attended = 0  # it attends to the columns before this one
        self._layers: dict[int, tuple[Tensor, Tensor]] = {}

    def layer(self, index: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """That layer's keys and values at all columns. On first use they take their shape and dtype from `values`."""
        if index not in self._layers:
            rows, _, heads, size = values.shape
            keys = values.new_empty(rows, heads, self.columns, size).transpose(1, 2)  # attention reads head by head
            self._layers[index] = keys, torch.empty_like(keys)
        return self._layers[index]

    def keep_rows(self, index: Tensor) -> None:
        for layer, (keys, values) in self._layers.items():
            self._layers[layer] = keys[index], values[index]
