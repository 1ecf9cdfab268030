"""Keys and values kept between the steps of a rollout."""

from torch import Tensor


class KVCache:
    """One preallocated (rows, heads, columns, head size) pair a layer, written in place at true columns."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.written = slice(0, 0)  # the columns that the pass in hand feeds
        self.attended = 0  # it attends to the columns before this one
        self._layers: dict[int, tuple[Tensor, Tensor]] = {}

    def update(self, layer: int, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        if layer not in self._layers:
            shape = (*keys.shape[:2], self.columns, keys.shape[3])
            self._layers[layer] = keys.new_empty(shape), values.new_empty(shape)
        all_keys, all_values = self._layers[layer]
        all_keys[:, :, self.written] = keys
        all_values[:, :, self.written] = values
        return all_keys[:, :, : self.attended], all_values[:, :, : self.attended]

    def keep_rows(self, index: Tensor) -> None:
        for layer, (keys, values) in self._layers.items():
            self._layers[layer] = keys[index], values[index]
