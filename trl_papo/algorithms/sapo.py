"""SAPO: diffu-GRPO, plus a bonus for a good rollout whose intermediate state also tends to end well.

The definition is second-hand, from public reviews of its paper. It is unrelated to TRL's `loss_type="sapo"`.
"""

import torch
from torch import Tensor

from trl_papo.algorithms.base import Rollouts
from trl_papo.algorithms.diffu_grpo import DiffuGRPO


def with_process_bonus(advantages: Tensor, finished_accuracy: Tensor, group_accuracy: Tensor) -> Tensor:
    """A + 1[A > 0] · R_proc, for (rows, μ) advantages, (rows, N) accuracies and each row's group's mean accuracy."""
    bonus = (finished_accuracy.nanmean(dim=1) - group_accuracy).nan_to_num(0.0)
    return advantages + (advantages > 0) * bonus[:, None]


class SAPO(DiffuGRPO):
    name = "sapo"
    needs_only_block = True
    settings = ("sapo_num_completions", "sapo_step")

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        repeats, taken = self.config.sapo_num_completions, rollouts.trajectory.steps
        steps = (rollouts.uniform(1)[:: rollouts.iterations, 0] * taken).long()
        if self.config.sapo_step is not None:
            steps = torch.full_like(steps, self.config.sapo_step)
        good = (advantages > 0).any(dim=1).nonzero()[:, 0]  # no other rollout's state needs finishing
        rows = good.repeat_interleave(repeats)
        accuracy = advantages.new_zeros((len(advantages), repeats))
        accuracy[good] = rollouts.finished_accuracy(rows, steps[rows]).view(-1, repeats)
        return with_process_bonus(advantages, accuracy, rollouts.group_accuracy())
