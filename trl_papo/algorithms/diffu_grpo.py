"""diffu-GRPO (d1): one pass over a fully masked completion, under a prompt with some tokens masked."""

import torch

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.models.policy import States

PROMPT_MASK_PROBABILITY = 0.15


class DiffuGRPO(Algorithm):
    name = "diffu_grpo"

    def states(self, rollouts: Rollouts) -> States:
        trajectory, rows = rollouts.trajectory, rollouts.rows
        mask_id, real = trajectory.special.mask, trajectory.prompt_mask[rows]
        # Noise is drawn for each prompt's own length, so that it does not depend on the padding.
        lengths = trajectory.prompt_mask.sum(dim=1).tolist()
        noise = [
            torch.rand(rollouts.iterations * length, generator=generator)
            for length, generator in zip(lengths, rollouts.generators, strict=True)
        ]
        hidden = torch.zeros_like(real).masked_scatter(real, torch.cat(noise).to(real.device) < PROMPT_MASK_PROBABILITY)
        canvas = torch.full_like(trajectory.tokens[rows], mask_id)
        prompt_ids = trajectory.prompt_ids[rows].masked_fill(hidden, mask_id)
        return rollouts.states(canvas, canvas == mask_id, synthetic=True, prompt_ids=prompt_ids)
