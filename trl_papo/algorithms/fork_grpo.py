"""ForkGRPO: commit every sure token at once, or else the leftmost one, and train only on those fallbacks."""

from dataclasses import replace

import torch
from torch import Tensor
from trl import GRPOConfig

from trl_papo.algorithms.base import Algorithm, Rollouts, weighted
from trl_papo.algorithms.justgrpo import standardised
from trl_papo.algorithms.update import Update
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import SamplingConfig

DRAWS_A_BLOCK = 3


class ForkGRPO(Algorithm):
    """This draws up to K of a rollout's fallback steps for an update. On a block model it draws K of each block's."""

    name = "fork_grpo"
    needs_only_block = True
    writes_once = True
    states_per_update = 64

    def __init__(self, config: GRPOConfig, threshold: float = 0.8) -> None:
        super().__init__(config)
        self.threshold = threshold

    def check(self) -> None:
        if not 0 < self.threshold <= 1:
            raise PapoError(f"algorithm_kwargs has threshold={self.threshold}, which must be above 0 and at most 1.")
        if (given := self.config.confidence_threshold) not in (None, self.threshold):
            raise PapoError(
                f"confidence_threshold={given} differs from the {self.threshold} at which fork_grpo rolls out; unset "
                "it, or set threshold in algorithm_kwargs to the same."
            )
        if self.config.remasking == "random" or self.config.stop_tokens_last:
            raise PapoError("fork_grpo has its own order of commits; unset remasking and stop_tokens_last.")

    def sampling(self, config: SamplingConfig) -> SamplingConfig:
        one_a_step = config.max_completion_length
        return replace(config, remasking="leftmost", confidence_threshold=self.threshold, diffusion_steps=one_a_step)

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        if family.block_causal:
            return min(self.config.states_per_update or DRAWS_A_BLOCK, sampling.block_length or 1)
        return min(super().count_states(sampling, family), sampling.max_completion_length)

    def within_groups(self, centred: Tensor) -> Tensor:
        return standardised(centred)

    def states(self, rollouts: Rollouts) -> States:
        """State k has the k-th draw of each pool, which is a block on a block model and otherwise the whole canvas."""
        trajectory, rows, count = rollouts.trajectory, rollouts.rows, rollouts.per_update
        if trajectory.fallback is None:
            raise PapoError("fork_grpo needs rollouts under its own sampling_config(), which has a threshold.")
        fallbacks, steps = rollouts.mean(torch.stack([trajectory.fallback.sum(dim=1), trajectory.steps], dim=1))
        self.log_metric("fallback_share", fallbacks / steps)

        forks, pools = (trajectory.fallback & rollouts.trained)[rows], (rollouts.blocks * rollouts.block_causal)[rows]
        sizes = torch.zeros_like(pools).scatter_add(1, pools, forks.long())
        noise = rollouts.uniform(forks.shape[1])[::count].repeat_interleave(count, dim=0)  # one order for an update
        ranks = (pools + noise.double()).masked_fill(~forks, torch.inf).argsort(dim=1).argsort(dim=1)
        drawn = forks & (ranks - (sizes.cumsum(dim=1) - sizes).gather(1, pools) == rollouts.slots[:, None])

        written = trajectory.commit_step[rows]
        step = torch.zeros_like(pools).scatter_add(1, pools, written * drawn).gather(1, pools)
        canvas = trajectory.tokens[rows].masked_fill(written >= step, trajectory.special.mask)
        weights = (sizes / count).clamp(min=1).gather(1, pools) / forks.sum(dim=1, keepdim=True).clamp(min=1)
        return weighted(rollouts.states(canvas, drawn, synthetic=rollouts.block_causal), weights)

    def loss(self, update: Update) -> Tensor:
        return update.total(update.token_surrogate() + self.config.beta * update.token_kl())
