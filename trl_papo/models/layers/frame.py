"""What one forward pass is fed, and which of its outputs are read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Frame:
    """A batch of whole sequences: left padding, then the prompt, then the canvas. Tensors are (rows, columns)."""

    ids: Tensor
    real: Tensor  # False on padding
    in_prompt: Tensor  # what guidance masks
    positions: Tensor
    padded: bool  # known on the host, so that a batch with no padding needs no attention mask
    visible: Tensor | None = None  # (rows, queries, keys); replaces the family's own attention rule
    read_from: Tensor | None = None  # for each column, the one whose output is read in place of its own
    repeats: Tensor | None = None  # how many cells earlier, row by row, the same token stands in the same context; or 0

    @classmethod
    def of(cls, prompt_ids: Tensor, prompt_mask: Tensor, canvas: Tensor) -> "Frame":
        prompt_mask = prompt_mask.bool()
        real = torch.cat([prompt_mask, torch.ones_like(canvas, dtype=torch.bool)], dim=1)
        in_prompt = torch.cat([prompt_mask, torch.zeros_like(canvas, dtype=torch.bool)], dim=1)
        return cls(torch.cat([prompt_ids, canvas], dim=1), real, in_prompt, positions_of(real), not bool(real.all()))

    def rows(self, index: Tensor) -> "Frame":
        tensors: dict[str, Any] = {
            name: value[index] for name, value in vars(self).items() if isinstance(value, Tensor)
        }
        return replace(self, **tensors)

    def with_copy_of(self, columns: slice, ids: Tensor) -> "Frame":
        """Append `ids` at the same position ids as `columns`. The caller says who sees them."""

        def extend(tensor: Tensor) -> Tensor:
            return torch.cat([tensor, tensor[:, columns]], dim=1)

        ids = torch.cat([self.ids, ids], dim=1)
        return Frame(ids, extend(self.real), extend(self.in_prompt), extend(self.positions), self.padded)

    def with_unprompted_rows(self, mask_id: int) -> "Frame":
        """Every row again with its prompt masked, below the originals, for classifier-free guidance."""
        doubled = self.rows(torch.arange(len(self.ids), device=self.ids.device).repeat(2))
        return replace(doubled, ids=torch.cat([self.ids, self.ids.masked_fill(self.in_prompt, mask_id)]))


@dataclass(frozen=True)
class Tokens:
    """What the projections and the MLP work on: a flat list with no padding and no repeats. Attention needs rows."""

    cells: Tensor  # (tokens,): where each stands among the flattened rows and columns
    of_cell: Tensor  # (rows, columns): the token that stands there, and any token on padding

    @classmethod
    def of(cls, own: Tensor, count: int, repeats: Tensor | None) -> "Tokens":
        """`own` (rows, columns) is true on `count` cells, the first of each token."""
        numbers = (own.flatten().cumsum(dim=0) - 1).clamp(min=0)
        if repeats is not None:
            numbers = numbers[torch.arange(len(numbers), device=own.device) - repeats.flatten()]
        return cls(true_indices(own.flatten(), count), numbers.view(own.shape))

    def pick(self, tensor: Tensor) -> Tensor:
        """(rows, columns, ...) -> (tokens, ...)"""
        return tensor.flatten(0, 1).index_select(0, self.cells)

    def spread(self, tensor: Tensor) -> Tensor:
        """(tokens, ...) -> (rows, columns, ...)"""
        return tensor.index_select(0, self.of_cell.flatten()).unflatten(0, self.of_cell.shape)


@dataclass(frozen=True)
class Selection:
    """The outputs that are read, in row-major order. All others skip the last layer and the head."""

    columns: Tensor  # (rows, most read in a row); shorter rows are filled up with columns that nobody reads
    kept: Tensor | None  # which entries of the flattened `columns` are read; None when all are
    tokens: Tokens | None = None  # where fewer than all cells need computing

    @classmethod
    def of(cls, read: Tensor, real: Tensor | None = None, repeats: Tensor | None = None) -> "Selection":
        own = torch.ones_like(read) if real is None else real if repeats is None else real & (repeats == 0)
        counts = read.sum(dim=1)
        widest, total, needed = torch.stack([counts.max(), counts.sum(), own.sum()]).tolist()
        columns = (~read).to(torch.uint8).argsort(dim=1, stable=True)[:, :widest]
        kept = None
        if total < columns.numel():
            kept = true_indices((torch.arange(widest, device=read.device) < counts[:, None]).flatten(), total)
        return cls(columns, kept, Tokens.of(own, needed, repeats) if needed < own.numel() else None)

    def gather(self, tensor: Tensor) -> Tensor:
        """(rows, columns, ...) -> (rows, most read in a row, ...)"""
        return tensor[torch.arange(len(tensor), device=tensor.device)[:, None], self.columns]

    def gather_tokens(self, tensor: Tensor) -> Tensor:
        """The same, of what a layer holds: with `tokens`, that is (tokens, ...)."""
        return self.gather(tensor) if self.tokens is None else tensor[self.gather(self.tokens.of_cell)]

    def flatten(self, gathered: Tensor) -> Tensor:
        """(rows, most read in a row, d) -> (read, d)"""
        flat = gathered.flatten(0, 1)
        return flat if self.kept is None else flat[self.kept]


def true_indices(mask: Tensor, count: int) -> Tensor:
    """`nonzero` of a flat mask whose count is already on the host, so that the device is not waited for."""
    return (~mask).to(torch.uint8).argsort(stable=True)[:count]


def positions_of(real: Tensor) -> Tensor:
    """Position ids that count from each row's first real token."""
    return (real.long().cumsum(dim=1) - 1).clamp(min=0)


def left_pad(sequences: Sequence[Sequence[int]], pad_id: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Ids and a boolean mask of the real ones, both (rows, longest)."""
    width = max(map(len, sequences))
    ids = torch.tensor([[pad_id] * (width - len(row)) + list(row) for row in sequences], dtype=torch.long)
    lengths = torch.tensor([len(row) for row in sequences])
    return ids.to(device), (torch.arange(width) >= width - lengths[:, None]).to(device)
