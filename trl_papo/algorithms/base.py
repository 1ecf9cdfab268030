"""What an algorithm is given, and what it decides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from trl import GRPOConfig

from trl_papo.models.policy import States
from trl_papo.sampling import Trajectory


@dataclass(frozen=True)
class Rollouts:
    """One process's share of a cycle."""

    trajectory: Trajectory
    trained: Tensor  # (rows, canvas): the positions that may be in M
    iterations: int  # μ
    diffusion_steps: int  # T
    drawn_steps: Tensor | None  # (rows, μ), when the algorithm replays states or has process rewards
    generators: list[torch.Generator]  # one a row, on the CPU, whatever the number of processes
    finished_accuracy: Callable[[Tensor, Tensor], Tensor]  # of finishing n (row, step) states afresh
    group_accuracy: Callable[[], Tensor]  # (rows,): the mean over each rollout's group

    @property
    def rows(self) -> Tensor:
        """Each row μ times over, in the order in which states are laid out."""
        return torch.arange(len(self.trained), device=self.trained.device).repeat_interleave(self.iterations)

    def uniform(self, columns: int) -> Tensor:
        """Fresh noise for every state: (rows · μ, columns)."""
        noise = [torch.rand((self.iterations, columns), generator=generator) for generator in self.generators]
        return torch.cat(noise).to(self.trained.device)

    def states(self, canvas: Tensor, masked: Tensor, synthetic: bool, prompt_ids: Tensor | None = None) -> States:
        """States that score the final tokens at `masked`."""
        trajectory, rows = self.trajectory, self.rows
        prompt_ids = trajectory.prompt_ids[rows] if prompt_ids is None else prompt_ids
        scored = masked & self.trained[rows]
        return States(prompt_ids, trajectory.prompt_mask[rows], canvas, trajectory.tokens[rows], scored, synthetic)


class Algorithm:
    name: ClassVar[str]
    process_reward_weight: ClassVar[float] = 0.0  # unless the config sets it
    replays: ClassVar[bool] = False  # trains on the drawn steps' own states, so they are drawn by entropy
    whole_canvas: ClassVar[bool] = False  # its states show what was generated after the stop token
    settings: ClassVar[tuple[str, ...]] = ()  # config fields that no other algorithm reads

    def __init__(self, config: GRPOConfig) -> None:
        self.config = config

    def states(self, rollouts: Rollouts) -> States:
        """μ states for each rollout, a rollout's together."""
        raise NotImplementedError

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        """The (rows, μ) advantages that those states get, given the group-relative ones."""
        return advantages
