"""Keys and values kept between the steps of a rollout."""

import torch
from torch import Tensor


class KVCache:
    """One preallocated pair a layer, written in place at true columns."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.written: slice | Tensor = slice(0, 0)  # the columns that the pass in hand feeds
        self.attended: int | None = 0  # it attends to the columns before this one; None is all
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}  # (rows, heads, columns, size), as attention reads them

    def store(self, index: int, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Given a layer's new (rows, written, heads, size) keys and values, all that it attends to."""
        if index not in self.layers:
            rows, _, heads, size = values.shape
            blank = values.new_zeros(rows, heads, self.columns, size)  # a mask cannot hide a NaN
            self.layers[index] = blank, torch.zeros_like(blank)
        all_keys, all_values = self.layers[index]
        all_keys[:, :, self.written], all_values[:, :, self.written] = keys.transpose(1, 2), values.transpose(1, 2)
        return all_keys[:, :, : self.attended].transpose(1, 2), all_values[:, :, : self.attended].transpose(1, 2)

    def keep_rows(self, index: Tensor) -> None:
        for layer, (keys, values) in self.layers.items():
            self.layers[layer] = keys[index], values[index]
