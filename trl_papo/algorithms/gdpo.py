"""GDPO (Group Diffusion Policy Optimization): the reply's ELBO by quadrature, at a few fixed mask rates.

All three policies share the masks. The authors' code draws others for the old one, which makes the ratio noise.
"""

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.masks import random_subsets
from trl_papo.algorithms.update import Update, k3
from trl_papo.models.scoring.policy import States


def quadrature(rollouts: Rollouts) -> tuple[Tensor, Tensor]:
    """Each state's Gauss-Legendre node on [0, 1], which is its mask rate, and that node's weight."""
    nodes, weights = (torch.tensor(each)[rollouts.slots.cpu()] for each in leggauss(rollouts.per_update))
    return ((nodes + 1) / 2).to(rollouts.trained.device), (weights / 2).to(rollouts.trained.device)


class GDPO(Algorithm):
    name = "gdpo"
    needs_only_block = True
    states_per_update = 3
    whole_canvas = scores_padding = coupled = True
    divide_by_temperature = False

    def states(self, rollouts: Rollouts) -> States:
        counts = (quadrature(rollouts)[0] * rollouts.trajectory.max_completion_length + 1e-9).long()
        return self.under(rollouts, random_subsets(rollouts, rollouts.trajectory.in_canvas, counts))

    def under(self, rollouts: Rollouts, masked: Tensor) -> States:
        rates, weights = quadrature(rollouts)
        return rollouts.masking(masked, weights=weights / rates)

    def loss(self, update: Update) -> Tensor:
        surrogate = update.clipped(update.total(update.current - update.old) / update.canvas, update.advantages[:, 0])
        return surrogate + self.config.beta * k3(update.total(update.reference - update.current))
