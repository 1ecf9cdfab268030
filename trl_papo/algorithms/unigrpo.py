"""UniGRPO (MMaDA): mask the final completion at a rate that rises over the μ updates."""

import torch
from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.models.scoring.policy import States


def mask_rates(first: Tensor, steps: int, draws: int) -> Tensor:
    """Return the rates t_n / T, evenly spaced from each rollout's t_1 to T: (rows,) -> (rows, draws)."""
    return (first[:, None] + (steps - first[:, None]) * torch.arange(draws) // max(1, draws - 1)) / steps


class UniGRPO(Algorithm):
    name = "unigrpo"
    needs_only_block = True
    whole_canvas = True

    def states(self, rollouts: Rollouts) -> States:
        tokens, steps = rollouts.trajectory.tokens[rollouts.rows], rollouts.diffusion_steps
        first = torch.cat([torch.randint(steps + 1, (1,), generator=generator) for generator in rollouts.generators])
        rates = mask_rates(first, steps, rollouts.iterations).to(tokens.device)
        masked = rollouts.uniform(tokens.shape[1]) < rates.reshape(-1, 1)
        return rollouts.masking(masked)
