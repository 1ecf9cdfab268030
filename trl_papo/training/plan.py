"""The settings of one cycle, as plain values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from trl_papo.training.seeds import seeded_generator


@dataclass(frozen=True, kw_only=True)
class CyclePlan:
    """A field that is not explained here is the `PAPOConfig` field of the same name."""

    training: bool = True
    group_size: int  # G
    num_iterations: int  # μ, which is 1 in an evaluation
    reward_weights: Tensor  # (rewards,)
    seed: tuple[object, ...]  # all of the cycle's randomness follows from it
    skips_idle_states: bool = False  # those with no advantage
    on_policy_rollouts: int = 0  # how many this process trains on before the weights next change
    entropy_alpha: float = 1.0
    trained_tokens: str = "masked"
    step_sampling: str = "per_rollout"
    process_reward_start_step: int = 0
    lookahead_steps: int = 1
    include_padding_tokens: bool = False
    scale_rewards: str = "none"
    multi_objective_aggregation: str = "sum_then_normalize"
    pad_to_multiple_of: int | None = None

    def generator(self, *purpose: object, device: torch.device | str = "cpu") -> torch.Generator:
        return seeded_generator(*self.seed, *purpose, device=device)
