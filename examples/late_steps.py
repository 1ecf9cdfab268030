"""A method of your own. Try it with: --algorithm examples/late_steps.py:LateSteps"""

import torch

from trl_papo.algorithms import Algorithm


class LateSteps(Algorithm):
    """Trains on what one real step wrote, late steps most often, against a running mean of the rewards."""

    name = "late_steps"
    writes_once = True  # `replaying` needs each token to have one step

    def __init__(self, config, decay: float = 0.9):  # a setting of its own
        super().__init__(config)
        self.decay = decay
        self.baseline = 0.0  # checkpoints save what changes on `self`

    def step_weights(self, rollouts):  # (rows, steps)
        return torch.ones_like(rollouts.entropies).cumsum(dim=1)

    def group_advantages(self, rewards):  # (groups, G), for the rollouts of all processes
        advantages = rewards.totals - self.baseline
        self.baseline += (1 - self.decay) * float(advantages.nanmean().nan_to_num())
        self.log_metric("baseline", self.baseline)
        return advantages

    def states(self, rollouts):
        return rollouts.replaying(rollouts.drawn_steps.flatten())
