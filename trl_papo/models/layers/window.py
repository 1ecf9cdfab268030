"""A pass over a few columns of each cached row, in which every row may be at a column of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from trl_papo.models.layers.arithmetic import attention_kernels
from trl_papo.models.layers.cache import KVCache

# Given a name, a shape, and a tensor whose dtype and device to take, this returns a buffer of finite values.
Allocate: TypeAlias = Callable[[str, tuple[int, ...], Tensor], Tensor]


class Filling(KVCache):
    """Copies the keys and values of a pass over whole rows into the cache that windows read.

    Attributes:
        cached: One tensor a layer, of shape (rows, heads, columns, size). The keys' heads come before the values'.
    """

    def __init__(self, rows: int, columns: int, allocate: Allocate) -> None:
        super().__init__(columns)
        self.cached: list[Tensor] = []
        self._rows, self._allocate = rows, allocate

    def aim(self, rows: Tensor, sources: Tensor, columns: slice) -> None:
        """Let the next pass write its rows `sources`, which may repeat, to these rows and columns of the cache."""
        self._targets, self._sources, self._span = rows, sources, columns

    def store(self, index: int, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        *_, heads, size = values.shape
        if index == len(self.cached):
            self.cached.append(self._allocate(f"layer {index}", (self._rows, 2 * heads, self.columns, size), values))
        for half, new in zip(self.cached[index].chunk(2, dim=1), (keys, values), strict=True):
            half[self._targets, :, self._span] = new.transpose(1, 2)[self._sources]
        return keys, values


class Layout(NamedTuple):
    """Says where the flat tokens of a pass stand. Heads that share keys attend as one head with more queries."""

    rows: Tensor  # (tokens,)
    places: Tensor  # (tokens,): within the window
    of_cell: Tensor  # (rows, width): the token that stands there, and any token where none is fed
    asking: tuple[Tensor, Tensor]  # indexes (tokens, heads) to give (rows, shared heads, width · sharing)
    answered: tuple[Tensor, Tensor, Tensor]  # and the way back

    @classmethod
    def of(cls, cached: Tensor, width: int, sharing: int, fed: Tensor | None = None) -> "Layout":
        """Lay out a window of `width` in each row of a layer's cache. `fed` (rows, width) may leave cells out."""
        rows, shared, device = len(cached), cached.shape[1] // 2, cached.device
        if fed is None:
            cells = torch.arange(rows * width, device=device)
            of_cell = cells.view(rows, width)
        else:
            cells, of_cell = fed.flatten().nonzero()[:, 0], (fed.flatten().cumsum(dim=0) - 1).clamp(min=0).view_as(fed)
        heads, row, place = torch.arange(shared * sharing, device=device), cells // width, cells % width
        asking = of_cell.repeat(1, sharing)[:, None], heads.view(shared, sharing).repeat_interleave(width, dim=1)
        return cls(
            row, place, of_cell, asking, (row[:, None], heads // sharing, place[:, None] + heads % sharing * width)
        )


@dataclass(frozen=True)
class Window:
    """Takes an attention mask's place in a layer: it writes the tokens' keys and values, and attends to the cache."""

    layers: list[tuple[Tensor, ...]]  # each layer's cache, and of it the keys and the values that are attended to
    layout: Layout
    columns: Tensor  # (tokens,): where each is cached
    mask: Tensor  # additive, of shape (rows, 1, 1 or width · sharing, keys)

    def attend(self, index: int, heads: Tensor, to_cache: Tensor) -> Tensor:
        """Given what `Arithmetic.heads` returns, give (tokens, d)."""
        cached, keys, values = self.layers[index]
        cached[self.layout.rows, :, self.columns] = to_cache
        with attention_kernels(heads):
            mixed = scaled_dot_product_attention(heads[self.layout.asking], keys, values, self.mask)
        return mixed[self.layout.answered].flatten(1)
