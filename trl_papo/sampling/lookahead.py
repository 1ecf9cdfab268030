"""Completes a state in a fixed number of forward passes, for a better process reward (Table 3)."""

import torch
from torch import Tensor

from trl_papo.sampling.commit import earlier_parts_first, most_confident
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.schedule import Block


class Lookahead(Denoiser):
    """Its job has one block over the whole span. Each pass commits an equal share, earlier true blocks first."""

    def _columns(self, block: Block, opening: bool) -> tuple[slice, int]:
        self.cache = None  # rows are at different blocks, so there is nothing that all of them could cache
        return slice(0, self.frame.ids.shape[1]), block.stop

    def _commit(self, block: Block, working: Tensor, opening: bool) -> None:
        left = (block.steps - self.steps).clamp(min=1)
        quota = (self.masked.sum(dim=1) + left - 1) // left
        priority = self._priority(block)
        if not self.policy.family.block_causal:  # there, only one block is being filled in
            true_block = torch.arange(block.stop, device=left.device) // self.policy.block_length
            priority = earlier_parts_first(priority, true_block)
        self._write(slice(None), most_confident(priority, self.masked & working[:, None], quota))
