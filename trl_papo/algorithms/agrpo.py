"""AGRPO: replay a sample of the real steps, weighted so that it stands for all of them."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.masks import stratified
from trl_papo.algorithms.update import Update
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.sampling import Sampler, Trajectory
from trl_papo.sampling.predict import drawable


def step_chances(trajectory: Trajectory) -> tuple[Tensor, Tensor]:
    """(rows, steps) probabilities, by the entropy of what each step committed; and n, the steps that can be drawn."""
    steps = torch.arange(trajectory.entropy.shape[1], device=trajectory.tokens.device)
    committed = (trajectory.commit_step[:, None] == steps[:, None]) & trajectory.in_canvas
    writes = (committed & (trajectory.tokens != trajectory.special.end_of_text)[:, None]).any(dim=2)
    counts = (writes * (steps + 1)).amax(dim=1)
    entropy = (trajectory.entropy.nan_to_num(0.0) * committed).sum(dim=2).double().clamp(min=1e-12)
    entropy = entropy * (steps < counts.clamp(min=1)[:, None])
    return entropy / entropy.sum(dim=1, keepdim=True), counts


class AGRPO(Algorithm):
    name = "agrpo"
    needs_only_block = True
    writes_once = True
    states_per_update = 24
    scores_padding = True  # a step's action is all that it committed

    def policy(self, sampler: Sampler) -> Policy:
        support = partial(drawable, config=sampler.config, barred=sampler.policy.barred)
        return replace(super().policy(sampler), support=support)

    def states(self, rollouts: Rollouts) -> States:
        chances, counts = step_chances(rollouts.trajectory)
        steps = torch.searchsorted(chances.cumsum(dim=1), stratified(rollouts).view(len(counts), -1), right=True)
        return self.at(rollouts, torch.minimum(steps, (counts[:, None] - 1).clamp(min=0)).flatten())

    def at(self, rollouts: Rollouts, steps: Tensor) -> States:
        (chances, counts), rows = step_chances(rollouts.trajectory), rollouts.rows
        weights = (counts[rows] > 0) / (counts[rows].clamp(min=1) * chances[rows, steps] * rollouts.per_update)
        return rollouts.replaying(steps, weights)

    def loss(self, update: Update) -> Tensor:
        kl = (update.current - update.old).exp() * update.token_kl()
        return update.total(update.token_surrogate() + self.config.beta * kl)
