"""TraceRL, without its value model: every few steps of the trajectory are one training row.

On a block model, row k holds the k-th step of every block, each after its clean earlier blocks.
"""

import math

import torch
from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts, weighted
from trl_papo.algorithms.d2 import by_segment, step_counts
from trl_papo.algorithms.update import Update, k3
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.policy import States
from trl_papo.sampling import SamplingConfig
from trl_papo.sampling.trajectory import ABSENT, NEVER

MERGED_STEPS = 8
_BLOCK_LOG_RATIO = 10.0


def steps_within_blocks(commit_step: Tensor, blocks: Tensor) -> Tensor:
    """Each token's step, counted from the first step of its block."""
    steps = commit_step.masked_fill(commit_step == ABSENT, NEVER)
    first = torch.full_like(steps, NEVER).scatter_reduce(1, blocks, steps, "amin").gather(1, blocks)
    return torch.where(steps == NEVER, commit_step, steps - first)


class TraceRL(Algorithm):
    name = "tracerl"
    settings = ("tracerl_accuracy_range",)
    divide_by_temperature = False
    kl_to = "old"

    def check(self) -> None:
        if (kept := self.config.tracerl_accuracy_range) is not None and not (len(kept) == 2 and kept[0] <= kept[1]):
            raise PapoError(f"tracerl_accuracy_range={kept} must be a lower and an upper limit, such as 0.2 0.8.")

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        if not family.block_causal:
            return self.config.states_per_update or math.ceil((sampling.diffusion_steps or 1) / MERGED_STEPS)
        if self.config.states_per_update is not None:
            raise PapoError("On a block model, tracerl has a state for each step of a block. Unset states_per_update.")
        return sampling.block_length or 1

    def states(self, rollouts: Rollouts) -> States:
        trajectory = rollouts.trajectory
        if rollouts.block_causal:
            segments = steps_within_blocks(trajectory.commit_step, rollouts.blocks)
        else:
            segments = trajectory.commit_step // -(-step_counts(rollouts) // rollouts.per_update)
        masked, committed = by_segment(rollouts, segments)
        wanted = trajectory.tokens != trajectory.special.end_of_text
        if (kept := self.config.tracerl_accuracy_range) is not None:
            accuracy = rollouts.group_accuracy()[:, None]
            wanted &= (kept[0] <= accuracy) & (accuracy <= kept[1])
        states = rollouts.masking(masked, committed & wanted[rollouts.rows])
        # The loss is a mean over the rows that hold anything.
        rows = states.scored.any(dim=1).view(len(wanted), -1, rollouts.per_update)[:, 0].sum(dim=1)
        return weighted(states, (1 / rollouts.mean(rows).clamp(min=1e-9)).expand(len(masked)))

    def within_groups(self, centred: Tensor) -> Tensor:
        return (centred / centred.std(dim=1, keepdim=True, correction=0)).nan_to_num(0.0)

    def loss(self, update: Update) -> Tensor:
        change = update.current - update.old
        if update.block_causal:
            held = change.clamp(-_BLOCK_LOG_RATIO, _BLOCK_LOG_RATIO)
            surrogate = update.clipped(held, update.advantages[..., None], update.scored)
            return update.total(surrogate + self.config.beta * k3(-held)) / update.canvas
        sizes = update.scored.sum(dim=2, keepdim=True).clamp(min=1)
        return update.total(update.token_surrogate() / sizes + self.config.beta * k3(-change))
