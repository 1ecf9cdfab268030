"""d2-StepMerge: the trajectory in K equal segments, each scored in one pass from the canvas at its start."""

import torch
from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.masks import noisy_prompts
from trl_papo.algorithms.update import Update
from trl_papo.models.scoring.policy import States


def step_counts(rollouts: Rollouts) -> Tensor:
    """T for each rollout, (rows, 1). Under a confidence threshold, one may take more steps than were planned."""
    return rollouts.trajectory.steps.clamp(min=rollouts.diffusion_steps)[:, None]


def by_segment(rollouts: Rollouts, segments: Tensor) -> tuple[Tensor, Tensor]:
    """What state k has masked, and what it commits, given the segment in which each (rows, canvas) token is written."""
    own, slots = segments[rollouts.rows], rollouts.slots[:, None]
    return own >= slots, own == slots


class D2(Algorithm):
    name = "d2"
    needs_only_block = True
    writes_once = True
    states_per_update = 8
    divide_by_temperature = False

    def states(self, rollouts: Rollouts) -> States:
        scaled = rollouts.trajectory.commit_step * rollouts.per_update
        masked, committed = by_segment(rollouts, torch.div(scaled, step_counts(rollouts), rounding_mode="floor"))
        return rollouts.masking(masked, committed, noisy_prompts(rollouts))

    def loss(self, update: Update) -> Tensor:
        return update.total(update.token_surrogate() + self.config.beta * update.token_kl()) / update.mean_length
