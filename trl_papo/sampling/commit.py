"""Which predictions of the current block are committed."""

import torch
from torch import Tensor

from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.trajectory import is_stop


def priorities(confidence: Tensor, guess: Tensor, noise: Tensor | None, last: Tensor | None) -> Tensor:
    """By confidence, or by `noise` if there is any. The ids in `last` come after all others."""
    priority = confidence.nan_to_num(0.0) if noise is None else noise
    return priority if last is None else priority - 2.0 * is_stop(guess, last)  # still in order among themselves


def most_confident(priority: Tensor, candidates: Tensor, count: Tensor) -> Tensor:
    """The `count` (rows,) candidates of highest priority in each row. The leftmost wins a tie."""
    order = priority.masked_fill(~candidates, -torch.inf).argsort(dim=1, descending=True, stable=True)
    ranks = torch.arange(priority.shape[1], device=priority.device)
    return torch.zeros_like(candidates).scatter_(1, order, ranks < count[:, None]) & candidates


def earlier_parts_first(priority: Tensor, parts: Tensor) -> Tensor:
    """Priorities, which lie between -2 and 1, that rank columns by their number in `parts` before all else."""
    return priority.double() - 4 * parts


def by_quota(
    priority: Tensor, candidates: Tensor, quota: Tensor, config: SamplingConfig, parts: Tensor | None = None
) -> Tensor:
    """The quota, and with a threshold also every other candidate that reaches it.

    With `parts`, which numbers the columns' parts from the left, only the quota reaches past the first unfinished one.
    A quota from the left is only a fallback, for the rows in which no candidate reaches the threshold.
    """
    if leftmost := config.remasking == "leftmost":
        chosen = candidates & (candidates.cumsum(dim=1) <= quota[:, None])
    else:
        chosen = most_confident(priority if parts is None else earlier_parts_first(priority, parts), candidates, quota)
    if config.confidence_threshold is None:
        return chosen
    if parts is not None:
        candidates = candidates & (parts == parts[candidates.int().argmax(dim=1, keepdim=True)])
    sure = candidates & (priority >= config.confidence_threshold)
    return torch.where(sure.any(dim=1, keepdim=True), sure, chosen) if leftmost else chosen | sure
