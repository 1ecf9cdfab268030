"""Rollouts that branch. A tree's leaves are next to each other, and share every step before they part."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import first_of_equal_rows
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.schedule import Block


def branch_steps(steps: int, levels: int) -> list[int]:
    """Cut the steps into equal parts, one for each level of a tree, and list the step at which each part begins."""
    return [level * steps // levels for level in range(levels)]


def check_trees(prompts: list[list[int]], branches: Sequence[int]) -> None:
    """Refuse prompts that do not come as whole trees."""
    leaves = math.prod(branches)
    if len(prompts) % leaves or any(ids != prompts[row - row % leaves] for row, ids in enumerate(prompts)):
        raise PapoError(f"These rollouts are trees of {leaves} leaves, so each prompt must be given {leaves} times.")


class Brancher(Denoiser):
    """The first leaf under a node takes that node's steps, and the other leaves follow it.

    The model is fed each state once, and the cache has one row for it. So siblings share their first pass too.
    """

    @cached_property
    def _levels(self) -> tuple[Tensor, Tensor]:
        """These are the step at which each level begins, and for the root and each level every row's first leaf."""
        branches, rows = self.config.branches, torch.arange(len(self.tokens), device=self.tokens.device)
        firsts = [rows - rows % math.prod(branches[level:]) for level in range(len(branches) + 1)]
        return rows.new_tensor(branch_steps(self.config.diffusion_steps or 0, len(branches))), torch.stack(firsts)

    def _taker(self, steps: Tensor) -> Tensor:
        """Return the row that takes the given step for each row."""
        starts, firsts = self._levels
        return firsts.gather(0, (starts[:, None] <= steps).sum(dim=0, keepdim=True))[0]

    def ancestry(self) -> tuple[Tensor, Tensor]:
        """Return `Trajectory.parent` and `Trajectory.shared_steps`."""
        starts, firsts = self._levels
        level = ((firsts != firsts[-1]).sum(dim=0) - 1).clamp(min=0)  # at which a row leaves its parent
        shared = torch.minimum(starts[level], self.steps)
        return firsts.gather(0, level[None])[0].masked_fill(shared == 0, -1), shared

    def _choose_rows(self, block: Block) -> Tensor | None:
        live, working = self._active(block)
        if self.cache is None:  # branches that happen to be equal share a pass as well
            first, place = first_of_equal_rows(torch.cat([self.frame.ids, self.frame.real], dim=1))
            self._holder = first[place]
            self.rows = self._holder[working].unique()
        else:
            self._holder = self._taker(self.steps - 1)
            if not torch.equal(rows := self._holder[live].unique(), self.rows):  # a new branch copies its parent's
                parents = torch.searchsorted(self.rows, rows, right=True) - 1
                self.policy.keep_cached_rows(self.cache, parents, len(self.rows))
            self.rows = rows
        return working if working.any() else None

    def _hidden(self, read: Tensor, fed: slice) -> Tensor:
        place = torch.searchsorted(self.rows, self._holder).clamp(max=len(self.rows) - 1)
        read = torch.nn.functional.pad(read, (self.offset, 0))
        return self.policy.shared_hidden(self.frame.rows(self.rows), read, place, fed, self.cache)

    def _predict(self, block: Block, working: Tensor, opening: bool) -> None:
        taker = self._taker(self.steps)
        super()._predict(block, working & (taker == torch.arange(len(taker), device=taker.device)), opening)
        for latest in (self.guess, self.confidence, self.entropy, self.recorded):
            latest.copy_(latest[taker])

    def _order_noise(self, block: Block) -> Tensor | None:
        noise = super()._order_noise(block)
        return None if noise is None else noise[self._taker(self.steps)]
