"""Keeps what the steps of a stream wrote, and puts it in order by row and step."""

from typing import NamedTuple

import torch
from torch import Tensor

from trl_papo.sampling.small_step import Written


class Entries(NamedTuple):
    """Lists the masked positions that steps predicted in their blocks, in flat tensors of one length."""

    rows: Tensor
    steps: Tensor
    written: Written


class Ledger:
    """Noting a step costs no work on the device. Many steps are then put in order at once."""

    def __init__(self, keeps_records: bool) -> None:
        self._keeps_records = keeps_records
        self.open: list[tuple[Tensor, Written, tuple[Tensor, Tensor] | None]] = []
        self._inside: list[tuple[Tensor, ...]] = []  # rows, steps, columns, predictions, entropies
        self._ahead: list[tuple[Tensor, ...]] = []  # rows, steps, and predictions and entropies over the span

    def note(self, rows: Tensor, written: Written, ahead: tuple[Tensor, Tensor] | None = None) -> None:
        """Note a step, given the job's row in each slot, and any predictions and entropies beyond the block."""
        self.open.append((rows, written, ahead))

    def settle(self, taken: Tensor, offset: int) -> Entries:
        """Number the open steps, and add them to the count that each row has `taken`. The span begins at `offset`."""
        (slots, steps, aheads), self.open = zip(*self.open, strict=True), []
        rows, written = torch.cat(slots), Written(*map(torch.cat, zip(*steps, strict=True)))
        worked, (ordered, order) = written.candidates.any(dim=1).long(), rows.sort(stable=True)
        before = worked[order].cumsum(dim=0) - worked[order]
        numbers = taken[rows].index_add_(0, order, before - before[torch.searchsorted(ordered, ordered)])
        taken.index_add_(0, rows, worked)
        if any(aheads):
            parts = zip(slots, numbers.split(list(map(len, slots))), aheads, strict=True)
            self._ahead += [(some, step, *ahead) for some, step, ahead in parts if ahead is not None]
        cells = written.candidates.nonzero(as_tuple=True)
        flat = Written(written.columns[cells] - offset, *(each[cells] for each in written[1:]))
        entries = Entries(rows[cells[0]], numbers[cells[0]], flat)
        if self._keeps_records:
            whole_numbers = (each.int() for each in (entries.rows, entries.steps, flat.columns, flat.recorded))
            self._inside.append((*whole_numbers, flat.entropy))
        return entries

    def fill(self, predictions: Tensor, entropy: Tensor, first_columns: Tensor, taken: Tensor) -> None:
        """Write the records, of shape (rows, steps, canvas), given the span column in which each canvas begins.

        A step that did not look beyond its block has there the predictions of the latest step that did.
        """
        steps = torch.arange(entropy.shape[1], device=entropy.device)
        looked = torch.zeros(entropy.shape[:2], dtype=torch.bool, device=entropy.device)
        for rows, step, guesses, entropies in self._ahead:
            predictions[rows, step], entropy[rows, step], looked[rows, step] = guesses, entropies, True
        if self._ahead:
            rows, step = (~looked & (steps < taken[:, None])).nonzero(as_tuple=True)
            latest = (looked * steps).cummax(dim=1).values[rows, step]
            predictions[rows, step], entropy[rows, step] = predictions[rows, latest], entropy[rows, latest]
        for rows, step, columns, guesses, entropies in self._inside:
            cells = rows, step, columns - first_columns[rows]
            predictions[cells], entropy[cells] = guesses, entropies
