"""Attention one row at a time on a CPU, for rows so unequal that a batch would be mostly padding and repeats."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trl_papo.models.layers.arithmetic import Arithmetic, AttentionModule, additive_mask
from trl_papo.models.layers.frame import Tokens

LEAST_SAVING = 8192  # pairs of a query and a key, for each row. Below that, the further calls cost more than they save


@dataclass(frozen=True)
class RaggedRows:
    queries: list[int]  # how many of the flat tokens each row has
    keys: list[slice]  # the columns that it attends to
    masks: list[Tensor | None]

    @classmethod
    @torch.compiler.disable
    def of(cls, tokens: Tokens, visible: Tensor, dtype: torch.dtype) -> "RaggedRows | None":
        rows, columns = tokens.of_cell.shape
        # On a GPU, a wait for the host and a launch for each row of each layer would cost more than the padding.
        if not visible.is_cpu or (rows * columns - len(tokens.cells)) * visible.shape[2] < rows * LEAST_SAVING:
            return None
        seen = visible.any(dim=1).int()
        counts = torch.zeros_like(tokens.of_cell[:, 0]).index_add_(
            0, tokens.cells // columns, torch.ones_like(tokens.cells)
        )
        facts = counts, seen.argmax(dim=1), seen.shape[1] - seen.flip(1).argmax(dim=1), seen.sum(dim=1)
        queries, starts, stops, sizes = torch.stack(facts).tolist()
        keys, same_for_all = list(map(slice, starts, stops)), visible.shape[1] == 1
        rules = visible.unbind() if same_for_all else tokens.pick(visible).split(queries)
        masks = [
            None if same_for_all and span.stop - span.start == size else additive_mask(rule[None, :, span], dtype)
            for rule, span, size in zip(rules, keys, sizes, strict=True)
        ]
        return cls(queries, keys, masks)

    @torch.compiler.disable  # its sizes change with every batch
    def attend(
        self, ops: Arithmetic, attention: AttentionModule, queries: Tensor, keys: Tensor, values: Tensor
    ) -> Tensor:
        """(tokens, d), from flat queries and from keys and values in rows."""
        rows = zip(queries.split(self.queries), keys.split(1), values.split(1), self.keys, self.masks, strict=True)
        return torch.cat(
            [
                ops.attend(attention, asking[None], row_keys[:, span], row_values[:, span], mask)[0]
                for asking, row_keys, row_values, span, mask in rows
                if len(asking)
            ]
        )
