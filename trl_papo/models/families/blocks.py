"""Block diffusion: attention is causal between blocks and bidirectional within one."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from trl_papo.models.families.family import Family
from trl_papo.models.layers.frame import Frame


class BlockCausal(Family):
    """For a family whose config has a `block_length`."""

    block_causal = True
    filtered_confidence = True

    @property
    def trained_block_length(self) -> int:
        return self.config.block_length

    def block_length(self, requested: int | None, canvas: int) -> int:
        if requested not in (None, self.trained_block_length):
            warnings.warn(
                f"block_length={requested} differs from the {self.trained_block_length} that this model was "
                "trained with. It sets the attention mask, so it changes the model; leave it unset to keep its own.",
                stacklevel=2,
            )
        return requested or self.trained_block_length

    def default_steps(self, canvas: int) -> int:
        return canvas

    def remember_block_length(self, block_length: int) -> None:
        self.config.block_length = block_length

    def places(self, frame: Frame, block_length: int) -> Tensor:
        """Each column's position, counted from the start of a block: (rows, columns)."""
        if not self.blocks_from_prompt_end:
            return frame.positions
        return frame.positions + -frame.in_prompt.sum(dim=1, keepdim=True) % block_length

    def visible(self, frame: Frame, queries: slice, keys: int, block_length: int) -> Tensor:
        blocks = self.places(frame, block_length) // block_length
        visible = (blocks[:, None, :keys] <= blocks[:, queries, None]) & frame.real[:, None, :keys]
        if not self.causal_context:
            return visible
        masks = (frame.ids == self.config.mask_token_id) & frame.real & ~frame.in_prompt
        is_open = ((blocks[:, None, :] == blocks[:, queries, None]) & masks[:, None, :]).any(dim=2, keepdim=True)
        return visible & (is_open | (frame.positions[:, None, :keys] <= frame.positions[:, queries, None]))

    def read_from(self, frame: Frame, block_length: int) -> Tensor | None:
        if not self.causal_context:
            return None
        is_first = self.places(frame, block_length) % block_length == 0
        return torch.arange(is_first.shape[1], device=is_first.device) - is_first.long()

    def noised(self, frame: Frame, clean_canvas: Tensor, block_length: int) -> Frame:
        """A clean copy, then a noisy one whose blocks each see themselves and the clean blocks before them."""
        columns, canvas_start = frame.ids.shape[1], frame.ids.shape[1] - clean_canvas.shape[1]
        # The copy begins in the prompt: with its last, partial block, and the output that a shift reads before that.
        copied = slice(max(0, canvas_start - block_length + 1 - self.shift), columns)
        clean = replace(frame, ids=torch.cat([frame.ids[:, :canvas_start], clean_canvas], dim=1))
        both = clean.with_copy_of(copied, frame.ids[:, copied])
        places = self.places(frame, block_length)
        places = torch.cat([places, places[:, copied]], dim=1)
        blocks = places // block_length
        own = torch.arange(blocks.shape[1], device=blocks.device)
        noisy = own >= columns
        own_block = (blocks[:, None, :] == blocks[:, :, None]) & (noisy[None, :] == noisy[:, None])
        if self.causal_context:
            own_block &= noisy[:, None] | (own[None, :] <= own[:, None])
        earlier_clean = (blocks[:, None, :] < blocks[:, :, None]) & ~noisy
        both = replace(both, visible=(own_block | earlier_clean) & both.real[:, None, :])
        if not self.leads:
            return both
        # A block's last output predicts the next block's first token, which a rollout asks of a finished block.
        crossing = noisy & ((places + self.shift) % block_length == 0)
        return replace(both, read_from=torch.where(crossing, own - (columns - copied.start) + self.shift - 1, own))
