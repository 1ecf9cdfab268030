"""diffu-GRPO (d1): one pass over a fully masked completion, under a prompt with some tokens masked."""

import torch

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.masks import noisy_prompts
from trl_papo.models.scoring.policy import States


class DiffuGRPO(Algorithm):
    name = "diffu_grpo"
    needs_only_block = True

    def states(self, rollouts: Rollouts) -> States:
        return rollouts.masking(torch.ones_like(rollouts.trained[rollouts.rows]), prompt_ids=noisy_prompts(rollouts))
