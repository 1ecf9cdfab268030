"""ESPO: the whole reply is one action, and its evidence lower bound (ELBO) stands in for its log-probability."""

import torch
from torch import Tensor

from trl_papo.algorithms.advantages import leave_one_out
from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.masks import random_subsets
from trl_papo.algorithms.update import Update
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import States


class ESPO(Algorithm):
    name = "espo"
    needs_only_block = True
    _without_masks = "reply"
    states_per_update = 4
    whole_canvas = scores_padding = coupled = True
    divide_by_temperature = False

    def check(self) -> None:
        if (count := self.config.states_per_update or 2) % 2:
            raise PapoError(f"states_per_update={count} must be even: espo pairs each state with its complement.")

    def states(self, rollouts: Rollouts) -> States:
        """A group's mask counts are spread evenly over 0 ... L. Each state is followed by its complement."""
        choices, canvas = rollouts.trajectory.max_completion_length + 1, rollouts.trajectory.in_canvas
        places = (rollouts.first_row + rollouts.rows) % rollouts.group_size
        counts = ((rollouts.group_uniform() * choices).long() + places * choices // rollouts.group_size) % choices
        drawn = random_subsets(rollouts, canvas, counts)[::2]
        return self.under(rollouts, torch.stack([drawn, ~drawn & canvas], dim=1).flatten(0, 1))

    def under(self, rollouts: Rollouts, masked: Tensor) -> States:
        share = masked.sum(dim=1).clamp(min=1) / (rollouts.trajectory.max_completion_length + 1)
        return rollouts.masking(masked, weights=1 / (share * rollouts.per_update))

    def within_groups(self, centred: Tensor) -> Tensor:
        return leave_one_out(centred)

    def loss(self, update: Update) -> Tensor:
        surrogate = update.clipped(update.total(update.current - update.old) / update.canvas, update.advantages[:, 0])
        return surrogate + self.config.beta * update.total(update.current - update.reference) ** 2 / (2 * update.canvas)
