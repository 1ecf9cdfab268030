"""Lays an algorithm's states out in the order in which they are trained on."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.algorithms import Rollouts
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler
from trl_papo.training.batches import Cycle
from trl_papo.training.plan import CyclePlan
from trl_papo.training.processes import Processes


def in_training_order(
    made: States,
    advantages: Tensor,
    rollouts: Rollouts,
    sampler: Sampler,
    coupled: bool,
    plan: CyclePlan,
    processes: Processes,
) -> Cycle:
    """Return the states and their advantages as a cycle, with the rollouts shuffled once for all μ updates."""
    assert rollouts.policy is not None
    rows, per_update, device = len(rollouts.trained), rollouts.per_update, rollouts.trained.device
    leaves = 1 if rollouts.trajectory.parent is None else math.prod(sampler.config.branches)
    order = _training_order(rows, leaves, per_update, plan, rollouts.first_row).to(device)
    states = _padded(made.rows(order), plan.pad_to_multiple_of, rollouts.trajectory.special.pad)
    scored = processes.gather(states.scored.view(1, plan.num_iterations, -1).sum(dim=2)).sum(dim=0)
    lengths, ordered = rollouts.trained.sum(dim=1), advantages[order]
    return Cycle(
        sampler=sampler,
        policy=rollouts.policy,
        states=states,
        advantages=ordered,
        scored_tokens=scored.repeat_interleave(rows * per_update).to(device),
        per_update=per_update,
        lengths=lengths[rollouts.rows][order],
        mean_length=rollouts.mean(lengths).clamp(min=1e-9),
        needed=_with_advantage(ordered, per_update if coupled else 1) if plan.skips_idle_states else None,
        on_policy=plan.on_policy_rollouts * per_update,
    )


def _with_advantage(advantages: Tensor, together: int) -> Tensor:
    """Where one loss couples several states, they are needed together or not at all."""
    return (advantages != 0).reshape(len(advantages) // together, -1).any(dim=1).repeat_interleave(together)


def _training_order(rows: int, leaves: int, per_update: int, plan: CyclePlan, first_row: int) -> Tensor:
    """An algorithm lays a rollout's states side by side. Training takes K of every rollout, μ times over.

    A tree's leaves stay together, so that their equal states meet in one pass.
    """
    trees = torch.randperm(rows // leaves, generator=plan.generator("order", first_row))
    shuffled = torch.arange(rows).view(-1, leaves)[trees].flatten()
    return (
        torch.arange(rows * plan.num_iterations * per_update)
        .view(rows, plan.num_iterations, -1)[shuffled]
        .transpose(0, 1)
        .flatten()
    )


def _padded(states: States, multiple: int | None, pad_id: int) -> States:
    """Only the prompt is padded: padding the canvas would change the state."""
    if not multiple:
        return states
    extra = (-(states.prompt_ids.shape[1] + states.canvas.shape[1]) % multiple, 0)
    return replace(
        states, prompt_ids=pad(states.prompt_ids, extra, value=pad_id), prompt_mask=pad(states.prompt_mask, extra)
    )
