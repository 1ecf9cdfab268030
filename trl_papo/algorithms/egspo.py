"""EGSPO: train on the steps that were least sure of what they committed, by how much they improved on a guess."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from trl import GRPOConfig

from trl_papo.algorithms.advantages import step_rewards
from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.algorithms.selection import step_entropies
from trl_papo.algorithms.update import Update, k3
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import States
from trl_papo.sampling.config import RolloutConfig, SamplingConfig


def top_steps(entropies: Tensor, count: int) -> Tensor:
    """Rank each row's steps from the highest entropy down: (rows, count). A row with too few ends with -1s."""
    ranked = pad(entropies, (0, count), value=torch.nan).nan_to_num(-torch.inf, neginf=-torch.inf)
    values, steps = ranked.sort(dim=1, descending=True, stable=True)
    return steps.masked_fill(values.isneginf(), -1)[:, :count]


class EGSPO(Algorithm):
    """This trains on each rollout's μ · K steps of highest entropy, once each, and compares steps of equal rank."""

    name = "egspo"
    process_reward_weight = -1 / 3  # at the default `lam`
    writes_once = True
    divide_by_temperature = False

    def __init__(self, config: GRPOConfig, lam: float = 0.5) -> None:
        super().__init__(config)
        self.lam = lam

    def check(self) -> None:
        if not 0 <= self.lam < torch.inf:
            raise PapoError(f"algorithm_kwargs has lam={self.lam}, which must be 0 or more.")
        if self.config.process_reward_weight:
            raise PapoError("egspo weighs a prediction by lam in algorithm_kwargs; unset process_reward_weight.")
        if self.config.lookahead_steps != 1:
            raise PapoError("egspo rewards the likeliest completion of a single pass; unset lookahead_steps.")

    def sampling(self, config: SamplingConfig) -> SamplingConfig:
        return RolloutConfig.shared_with(config, greedy_predictions=True)

    def choose_steps(self, rollouts: Rollouts) -> Tensor:
        return top_steps(step_entropies(rollouts.trajectory.committed_entropy, rollouts.trained), rollouts.iterations)

    def group_advantages(self, rewards: GroupRewards) -> Tensor:
        """A step's return is (R + λ(R - R(x̂))) / (1 + λ), which is R less a share of its prediction's reward."""
        returns = rewards.outcomes
        if self.lam and self._process_weight:
            returns = step_rewards(returns, rewards.predictions(), -self.lam / (1 + self.lam))
        return rewards.among_scored(self.within_groups, rewards.relative(returns))

    def states(self, rollouts: Rollouts) -> States:
        """The loss is a mean over an update's K steps, divided by the tokens that a step is planned to commit."""
        assert rollouts.drawn_steps is not None
        steps = rollouts.drawn_steps.flatten()
        weight = rollouts.diffusion_steps / (rollouts.trajectory.max_completion_length * rollouts.per_update)
        return rollouts.replaying(steps, torch.full(steps.shape, weight, device=steps.device))

    def loss(self, update: Update) -> Tensor:
        """A step is one action, so its tokens share one ratio and one estimate of the KL divergence."""
        surrogate = update.clipped((update.current - update.old).sum(dim=2), update.advantages, update.scored.any(2))
        kl = k3((update.reference - update.current).sum(dim=2))
        return (update.weights.amax(dim=2) * (surrogate + self.config.beta * kl)).sum(dim=1)
