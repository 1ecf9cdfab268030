"""Which predictions of the current block are committed."""

import torch
from torch import Tensor


def most_confident(priority: Tensor, candidates: Tensor, count: Tensor) -> Tensor:
    """The `count` (rows,) candidates of highest priority in each row. The leftmost wins a tie."""
    order = priority.masked_fill(~candidates, -torch.inf).argsort(dim=1, descending=True, stable=True)
    ranks = torch.arange(priority.shape[1], device=priority.device)
    return torch.zeros_like(candidates).scatter_(1, order, ranks < count[:, None]) & candidates


def by_quota(priority: Tensor, candidates: Tensor, quota: Tensor, threshold: float | None) -> Tensor:
    """The quota, and with a threshold also every other candidate that reaches it."""
    chosen = most_confident(priority, candidates, quota)
    return chosen if threshold is None else chosen | (candidates & (priority >= threshold))
