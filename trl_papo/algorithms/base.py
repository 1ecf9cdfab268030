"""What an algorithm is given, and what it decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor
from trl import GRPOConfig

from trl_papo.algorithms.update import Update
from trl_papo.models import Family
from trl_papo.models.policy import Policy, States
from trl_papo.sampling import Sampler, SamplingConfig, Trajectory


@dataclass(frozen=True)
class Rollouts:
    """One process's share of a cycle. States are laid out by rollout, then by update, then by their place in it."""

    trajectory: Trajectory
    trained: Tensor  # (rows, canvas): the positions that may be in M
    iterations: int  # the states wanted of each rollout: μ · K
    diffusion_steps: int  # T
    drawn_steps: Tensor | None  # (rows, μ · K), when the algorithm replays states or has process rewards
    generators: list[torch.Generator]  # one a row, on the CPU, whatever the number of processes
    finished_accuracy: Callable[[Tensor, Tensor], Tensor]  # of finishing n (row, step) states afresh
    group_accuracy: Callable[[], Tensor]  # (rows,): the mean over each rollout's group
    per_update: int = 1  # K
    block_length: int = 1
    block_causal: bool = False
    shared_with_prompt: Tensor | int = 0  # (rows, 1): the prompt's tokens in the canvas's first block
    group_size: int = 1
    first_row: int = 0  # in the batch of all processes
    group_generator: Callable[[int], torch.Generator] = lambda _: torch.Generator()  # a new one, by the group's number
    mean: Callable[[Tensor], Tensor] = lambda values: values.float().mean(dim=0)  # over the rows of all processes

    @property
    def rows(self) -> Tensor:
        """Each row μ · K times over, in the order in which states are laid out."""
        return torch.arange(len(self.trained), device=self.trained.device).repeat_interleave(self.iterations)

    @property
    def slots(self) -> Tensor:
        """Each state's place within its update, from 0 to K - 1."""
        return torch.arange(len(self.trained) * self.iterations, device=self.trained.device) % self.per_update

    @property
    def blocks(self) -> Tensor:
        """The number of each canvas position's block, from 0: (rows, canvas)."""
        positions = torch.arange(self.trained.shape[1], device=self.trained.device).expand_as(self.trained)
        return (self.shared_with_prompt + positions) // self.block_length

    def uniform(self, columns: int) -> Tensor:
        """Fresh noise for every state: (rows · μ · K, columns)."""
        noise = [torch.rand((self.iterations, columns), generator=generator) for generator in self.generators]
        return torch.cat(noise).to(self.trained.device)

    def group_uniform(self) -> Tensor:
        """For every state, a number that is the same throughout its group, and on every call: (rows · μ · K,)."""
        groups = [(self.first_row + row) // self.group_size for row in range(len(self.trained))]
        noise = [torch.rand(self.iterations, generator=self.group_generator(group)) for group in groups]
        return torch.cat(noise).to(self.trained.device)

    def states(self, canvas: Tensor, masked: Tensor, synthetic: bool, prompt_ids: Tensor | None = None) -> States:
        """States that score the final tokens at `masked`."""
        trajectory, rows = self.trajectory, self.rows
        prompt_ids = trajectory.prompt_ids[rows] if prompt_ids is None else prompt_ids
        scored = masked & self.trained[rows]
        return States(prompt_ids, trajectory.prompt_mask[rows], canvas, trajectory.tokens[rows], scored, synthetic)

    def masking(self, masked: Tensor, scored: Tensor | None = None, prompt_ids: Tensor | None = None) -> States:
        """The final canvas with masks at `masked`, which scores all of those or only `scored`."""
        canvas = self.trajectory.tokens[self.rows].masked_fill(masked, self.trajectory.special.mask)
        return self.states(canvas, masked if scored is None else scored, True, prompt_ids)

    def replaying(self, steps: Tensor) -> States:
        """The states at (rows · μ · K,) steps, which each score what that step committed."""
        committed = self.trajectory.commit_step[self.rows] == steps[:, None]
        return self.states(self.trajectory.state(self.rows, steps), committed, synthetic=False)


def weighted(states: States, weights: Tensor) -> States:
    """With a weight for each state, (states,)."""
    return replace(states, weights=weights[:, None].float() * states.scored)


class Algorithm:
    """A subclass gives `states`. All else has the default of GRPO on one state an update, under TRL's loss."""

    name: ClassVar[str]
    process_reward_weight: ClassVar[float] = 0.0  # unless the config sets it
    replays: ClassVar[bool] = False  # trains on the drawn steps' own states, so they are drawn by entropy
    whole_canvas: ClassVar[bool] = False  # its states show what was generated after the stop token
    settings: ClassVar[tuple[str, ...]] = ()  # config fields that no other algorithm reads
    states_per_update: ClassVar[int] = 1  # K, unless the config sets it
    scores_padding: ClassVar[bool] = False  # M may reach past the stop token
    divide_by_temperature: ClassVar[bool] = True  # its logits, unless the config says otherwise
    uses_old_policy: ClassVar[bool] = True
    kl_to: ClassVar[Literal["reference", "old"] | None] = "reference"
    coupled: ClassVar[bool] = False  # its loss is no sum over states, so a rollout's K states share one pass

    def __init__(self, config: GRPOConfig) -> None:
        self.config = config

    def check(self) -> None:
        """Refuse settings under which the method has no meaning."""

    def sampling(self, config: SamplingConfig) -> SamplingConfig:
        """The settings of its rollouts, given the user's."""
        return config

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        """K, under these resolved settings."""
        return getattr(self.config, "states_per_update", None) or self.states_per_update

    def policy(self, sampler: Sampler) -> Policy:
        """The distribution whose log-probabilities are trained."""
        chosen = getattr(self.config, "divide_by_temperature", None)
        tempered = self.divide_by_temperature if chosen is None else chosen
        return sampler.policy if tempered else replace(sampler.policy, temperature=1.0)

    def states(self, rollouts: Rollouts) -> States:
        """μ · K states for each rollout. Their tokens may carry `weights`."""
        raise NotImplementedError

    def within_groups(self, centred: Tensor) -> Tensor:
        """Advantages, given each reward minus its group's mean. Both are (groups, G, μ · K), for all processes."""
        return centred

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        """The (rows, μ · K) advantages that those states get, given the group-relative ones."""
        return advantages

    def loss(self, update: Update) -> Tensor:
        """Each rollout's loss, (rollouts,), in place of TRL's. Unless `coupled`, it gets a few states at a time."""
        raise NotImplementedError

    @classmethod
    def has_own_loss(cls) -> bool:
        return cls.loss is not Algorithm.loss
