"""coupled-GRPO (DiffuCoder): each token is scored with all masked, and once more under one of two opposite masks."""

import torch
from torch import Tensor

from trl_papo.algorithms.advantages import leave_one_out
from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.update import Update, k3
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import States


class CoupledGRPO(Algorithm):
    name = "coupled_grpo"
    needs_only_block = True
    _without_masks = "reply"
    states_per_update = 3
    whole_canvas = coupled = True
    divide_by_temperature = False

    def check(self) -> None:
        if self.config.states_per_update not in (None, 3):
            raise PapoError("coupled_grpo has three states: all masked, a part, and the rest. Unset states_per_update.")

    def states(self, rollouts: Rollouts) -> States:
        rates = 0.2 + 0.6 * rollouts.group_uniform()[::3]
        return self.under(rollouts, rollouts.uniform(rollouts.trained.shape[1])[::3] < rates[:, None], rates)

    def under(self, rollouts: Rollouts, part: Tensor, rates: Tensor) -> States:
        """`part` is each update's partial mask, and `rates` the rate at which it was drawn."""
        masked = torch.stack([torch.ones_like(part), part, ~part], dim=1).flatten(0, 1)
        return rollouts.masking(masked, weights=0.5 / torch.stack([rates**0, rates, 1 - rates], dim=1).flatten())

    def within_groups(self, centred: Tensor) -> Tensor:
        return leave_one_out(centred)

    def loss(self, update: Update) -> Tensor:
        current, old, reference = (
            (update.weights * each).sum(dim=1) for each in (update.current, update.old, update.reference)
        )
        surrogate = update.clipped(current - old, update.advantages[:, :1], update.scored[:, 0])
        return (surrogate + self.config.beta * k3(reference - current)).sum(dim=1) / update.mean_length
