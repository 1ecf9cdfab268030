"""Rewards and advantages at a step (Eq. 2, 5). NaN stands for a reward that returned None, as in TRL."""

import torch
from torch import Tensor

_EPSILON = 1e-4  # TRL's, under a standard deviation


def step_rewards(outcome: Tensor, process: Tensor, weight: float) -> Tensor:
    """Eq. 5, for each reward function. One that gave None adds nothing; an outcome that none could score stays NaN."""
    summed = outcome.nan_to_num(0.0) + weight * process.nan_to_num(0.0)
    missing = (outcome.isnan() & process.isnan()) | outcome.isnan().all(dim=-1, keepdim=True)
    return summed.masked_fill(missing, torch.nan)


def weighted_total(per_function: Tensor, weights: Tensor) -> Tensor:
    return (per_function * weights).nansum(dim=-1).masked_fill(per_function.isnan().all(dim=-1), torch.nan)


def _centred(values: Tensor, dim: int) -> Tensor:
    # Subtracting the maximum first makes equal values give exactly 0, which their rounded mean need not.
    shifted = values - values.nan_to_num(-torch.inf, neginf=-torch.inf).amax(dim=dim, keepdim=True)
    return shifted - shifted.nanmean(dim=dim, keepdim=True)


def _spread(values: Tensor, dim: int) -> Tensor:
    count = (~values.isnan()).sum(dim=dim, keepdim=True)
    return (_centred(values, dim).square().nansum(dim=dim, keepdim=True) / (count - 1).clamp(min=1)).sqrt() + _EPSILON


def leave_one_out(centred: Tensor) -> Tensor:
    """Each reward minus the mean of the others in its group, from (groups, G, ...) centred rewards."""
    return centred * centred.shape[1] / max(1, centred.shape[1] - 1)


def own_entry(group_values: Tensor) -> Tensor:
    """(rows, μ, G, ...) -> (rows, μ, ...): each rollout's own among its group's."""
    rows = torch.arange(len(group_values), device=group_values.device)
    return group_values[rows, :, rows % group_values.shape[2]]


def step_advantages(
    rewards: Tensor, weights: Tensor, scale: str = "none", aggregation: str = "sum_then_normalize"
) -> Tensor:
    """Eq. 2: a rollout's reward minus its group's mean at the same step. (rows, μ, G, functions) -> (rows, μ).

    `rewards[i, n]` holds the whole group at the step that rollout i drew for update n. `scale` and `aggregation` are
    TRL's `scale_rewards` and `multi_objective_aggregation`; their batch statistics are taken within each update.
    """
    if aggregation == "normalize_then_sum":
        totals = own_entry(weighted_total(_centred(rewards, 2) / _spread(rewards, 2), weights))
        return (_centred(totals, 0) / _spread(totals, 0)).nan_to_num(0.0)
    totals = weighted_total(rewards, weights)
    advantages = own_entry(_centred(totals, 2))
    if scale == "group":
        advantages = advantages / _spread(totals, 2)[..., 0]
    elif scale == "batch":
        advantages = advantages / _spread(own_entry(totals), 0)
    return advantages.nan_to_num(0.0)
