"""Which steps of each trajectory are drawn (Eq. 6, 7), and which steps of its group they are compared with."""

from dataclasses import dataclass

import torch
from torch import Tensor


def step_entropies(token_entropy: Tensor, trained: Tensor) -> Tensor:
    """Eq. 6: the mean over M of (rows, steps, canvas) entropies. NaN for a step whose M is empty."""
    return token_entropy.masked_fill(~trained[:, None], torch.nan).nanmean(dim=2)


def step_probabilities(entropies: Tensor, alpha: float) -> Tensor:
    """Eq. 7: p ∝ H^α over the steps with a number for H, and uniform over them when all are 0."""
    floor = 0.0 if alpha > 0 else torch.finfo(entropies.dtype).tiny
    scores = (alpha * entropies.double().clamp(min=floor).log()).masked_fill(entropies.isnan(), -torch.inf)
    all_zero = scores.isneginf().all(dim=-1, keepdim=True)
    return scores.masked_fill(all_zero & ~entropies.isnan(), 0.0).softmax(dim=-1)


def matching_steps(committed_before: Tensor, steps_taken: Tensor, committed: Tensor) -> Tensor:
    """The step in which each rollout stood at `committed` (rows, n) tokens; `steps_taken` once it has ended.

    `committed_before` is (rows, steps + 1), and ends with each rollout's total.
    """
    steps = torch.searchsorted(committed_before.contiguous(), committed.contiguous(), right=True) - 1
    return torch.minimum(steps, steps_taken[:, None])


@dataclass(frozen=True)
class Progress:
    """What drawing needs to know of every rollout in the batch, on all processes. Groups are consecutive rows."""

    entropies: Tensor  # (rows, steps + 1), from `step_entropies`
    committed_before: Tensor  # (rows, steps + 1)
    steps_taken: Tensor  # (rows,)
    group_size: int

    def steps_at(self, committed: Tensor) -> Tensor:
        """(groups, n) token counts -> (rows, n): each rollout's step at its group's counts."""
        own = committed.repeat_interleave(self.group_size, dim=0)
        return matching_steps(self.committed_before, self.steps_taken, own)


def draw_per_rollout(progress: Progress, alpha: float, draws: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Algorithm 1. The drawn steps (rows, μ), and the group's steps that each is compared with (rows, μ, G)."""
    size = progress.group_size
    steps = torch.multinomial(step_probabilities(progress.entropies, alpha), draws, True, generator=generator)
    committed = progress.committed_before.gather(1, steps).view(-1, size * draws)
    peers = progress.steps_at(committed).view(-1, size, size, draws)  # (groups, peer, drawer, μ)
    return steps, peers.permute(0, 2, 3, 1).flatten(0, 1)


def draw_per_group(progress: Progress, alpha: float, draws: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """One step for a whole group, by the mean entropy of the rollouts still running. Returns as `draw_per_rollout`."""
    size, width = progress.group_size, progress.entropies.shape[1]
    # A rollout runs until its last step with a token to train. An earlier one may have committed only padding.
    running = (~progress.entropies.isnan()).view(-1, size, width).flip(2).cummax(dim=2).values.flip(2)
    longest = running.sum(dim=2).argmax(dim=1)  # its steps are the group's clock
    groups = torch.arange(len(longest))
    clock = progress.committed_before.view(-1, size, width)[groups, longest]
    entropies = progress.entropies.gather(1, progress.steps_at(clock)).view(-1, size, width).nanmean(dim=1)
    entropies = entropies.masked_fill(~running[groups, longest], torch.nan)
    ticks = torch.multinomial(step_probabilities(entropies, alpha), draws, True, generator=generator)
    steps = progress.steps_at(clock.gather(1, ticks))
    return steps, steps.view(-1, size, draws).transpose(1, 2).repeat_interleave(size, dim=0)
