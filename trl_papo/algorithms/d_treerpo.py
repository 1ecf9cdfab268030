"""d-TreeRPO: a group is the leaves of one tree, and each branch is compared with its siblings.

A rollout has one state for each level, which is its ancestor's canvas. The first leaf under a child stands for it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from trl import GRPOConfig

from trl_papo.algorithms.base import Algorithm, Rollouts, weighted
from trl_papo.algorithms.update import Update
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.scoring.policy import States
from trl_papo.sampling.config import RolloutConfig, SamplingConfig
from trl_papo.sampling.trajectory import NEVER, is_stop, through_first_stop
from trl_papo.sampling.tree import branch_steps


def by_level(values: Tensor, branches: Sequence[int]) -> Iterator[Tensor]:
    """Lay each level of (rows, levels, ...) values out as (parents, leaves under each, ...)."""
    return (values[:, level].unflatten(0, (-1, math.prod(branches[level:]))) for level in range(len(branches)))


def sibling_advantages(rewards: Tensor, branches: Sequence[int]) -> Tensor:
    """Give each leaf's ancestors their value less the mean of their siblings': (rows,) -> (rows, levels).

    A node's value is the mean of its children's. A leaf whose reward is NaN is left out.
    """
    values, levels = rewards.double(), list[Tensor]()
    for siblings in reversed(branches):
        values = values.view(-1, siblings)
        gaps = values[:, :, None] - values[:, None]
        advantages = gaps.nansum(dim=2) / ((~gaps.isnan()).sum(dim=2) - 1).clamp(min=1)
        advantages = advantages.masked_fill(advantages.abs() < 1e-6 * values.abs(), 0.0).float()  # a tie, but rounded
        levels.insert(0, advantages.flatten().repeat_interleave(len(rewards) // values.numel()))
        values = values.nanmean(dim=1)
    return torch.stack(levels, dim=1)


def distillation_targets(advantages: Tensor, scored: Tensor, tokens: Tensor, tau: float) -> tuple[Tensor, Tensor]:
    """Return each sibling's share of its parent's target at each position, and the target's probability of its token.

    All tensors have the shape (parents, leaves under each, canvas), and just one leaf of each sibling is `scored`.
    """
    shares = (advantages / tau).masked_fill(~scored | (advantages <= 0), -torch.inf).softmax(dim=1).nan_to_num(0.0)
    return shares, (shares[:, None] * (tokens[:, None] == tokens[:, :, None])).sum(dim=2)


class DTreeRPO(Algorithm):
    """This scores each child on its parent's canvas, and draws the parent towards its better children's tokens."""

    name = "d_treerpo"
    needs_only_block = True
    writes_once = True
    divide_by_temperature = False

    def __init__(
        self,
        config: GRPOConfig,
        branches: Sequence[int] | None = None,
        distillation_weight: float = 3e-3,
        distillation_temperature: float = 2.0,
    ) -> None:
        super().__init__(config)
        leaves = config.num_generations
        lower = max(size for size in range(1, math.isqrt(leaves) + 1) if leaves % size == 0)
        self.branches = (leaves // lower, lower) if branches is None else branches
        self.distillation_weight, self.distillation_temperature = distillation_weight, distillation_temperature
        self.target_entropy = 0.0  # of the cycle in hand

    def check(self) -> None:
        config, branches = self.config, self.branches
        whole = isinstance(branches, list | tuple) and all(type(size) is int and size > 1 for size in branches)
        if not whole or math.prod(branches) != config.num_generations:
            raise PapoError(
                f"d_treerpo cannot make num_generations={config.num_generations} leaves with branches={branches!r}. "
                "That setting of algorithm_kwargs lists each level's children, at least 2, and num_generations must "
                "be their product, such as [4, 2] and 8."
            )
        if config.per_device_train_batch_size % config.num_generations:
            raise PapoError(
                f"per_device_train_batch_size={config.per_device_train_batch_size} must be a multiple of "
                f"num_generations={config.num_generations}: in d_treerpo, a tree's leaves share their passes."
            )
        if config.confidence_threshold is not None:
            raise PapoError("d_treerpo cuts a fixed number of steps into equal parts; unset confidence_threshold.")
        if config.states_per_update is not None:
            raise PapoError("d_treerpo has one state for each level of its tree; unset states_per_update.")
        if not (0 <= self.distillation_weight < math.inf and 0 < self.distillation_temperature < math.inf):
            raise PapoError("distillation_weight must be 0 or more, and distillation_temperature above 0.")

    def sampling(self, config: SamplingConfig) -> SamplingConfig:
        return RolloutConfig.shared_with(config, branches=tuple(self.branches))

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        if (levels := len(self.branches)) > (steps := sampling.diffusion_steps or 0):
            raise PapoError(f"A tree of {levels} levels needs as many steps, and diffusion_steps={steps}; raise it.")
        return levels

    def _shape(self, rollouts: Rollouts) -> Sequence[int]:
        """An evaluation's rollouts do not branch."""
        if rollouts.training and rollouts.trajectory.parent is None:
            raise PapoError("d_treerpo needs rollouts that branch, as those under its own sampling_config() do.")
        return self.branches if rollouts.training else [1] * len(self.branches)

    @property
    def _progress(self) -> float:
        return min(1.0, self.trainer_state.global_step / self.trainer_state.max_steps)

    def choose_steps(self, rollouts: Rollouts) -> Tensor:
        starts = branch_steps(rollouts.diffusion_steps, rollouts.per_update)
        return rollouts.rows.new_tensor(starts)[rollouts.slots].view(len(rollouts.trained), -1)

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        updates = rollouts.iterations // rollouts.per_update
        return sibling_advantages(rollouts.rewards, self._shape(rollouts)).repeat(1, updates)

    def states(self, rollouts: Rollouts) -> States:
        """Each state's weights are its shares of the distillation targets, over the mean number of those."""
        trajectory, shape, levels = rollouts.trajectory, self._shape(rollouts), rollouts.per_update
        starts = rollouts.rows.new_tensor([*branch_steps(rollouts.diffusion_steps, levels), NEVER])
        masked = trajectory.commit_step[:, None] >= starts[:, None]  # (rows, levels + 1, canvas)
        tokens = trajectory.tokens[:, None].expand_as(masked)

        # A child ends at the first stop token that it has itself, whatever its leaves write later.
        stops = is_stop(tokens, tokens.new_tensor(trajectory.special.stops)) & ~masked
        within = (through_first_stop(stops)[:, 1:] & trajectory.in_canvas) | rollouts.trained[:, None]
        usable = rollouts.trained.any(dim=1) & ~rollouts.rewards.isnan()
        under = [usable.view(-1, math.prod(shape[level + 1 :])) for level in range(levels)]  # each child's leaves
        first = torch.stack([(leaves & (leaves.cumsum(dim=1) == 1)).flatten() for leaves in under], dim=1)
        scored = masked[:, :-1] & ~masked[:, 1:] & within & first[..., None]

        tau = max(self.distillation_temperature * (1 - self._progress) ** 0.7, 1e-6)
        advantages = sibling_advantages(rollouts.rewards, shape)[..., None].expand_as(scored)
        by_parent = (by_level(each, shape) for each in (advantages, scored, tokens))
        targets = zip(*map(partial(distillation_targets, tau=tau), *by_parent), strict=True)
        shares, chances = (torch.stack([level.flatten(0, 1) for level in each], dim=1) for each in targets)
        count, entropy = rollouts.mean(torch.stack([shares, -torch.xlogy(shares, chances)], dim=1).sum(dim=(2, 3)))
        count = count.clamp(min=1e-9)
        self.target_entropy = float(entropy / count)

        at = rollouts.rows, rollouts.slots
        canvas = tokens[at].masked_fill(masked[at], trajectory.special.mask)
        states = rollouts.states(canvas, scored[at], synthetic=rollouts.block_causal)
        return weighted(replace(states, scored=scored[at]), shares[at] / count)

    def loss(self, update: Update) -> Tensor:
        """The first term is a mean over a tree's children. The second is cross-entropy less entropy, or KL(q ‖ π)."""
        children = sum(math.prod(self.branches[: level + 1]) for level in range(len(self.branches)))
        per_token = update.token_surrogate() + self.config.beta * update.token_kl()
        per_child = per_token.sum(dim=2) / update.scored.sum(dim=2).clamp(min=1)
        weight = self.distillation_weight * math.expm1(2 * self._progress) / math.expm1(2)
        distillation = update.total(-update.current - self.target_entropy)
        return per_child.sum(dim=1) * self.config.num_generations / children + weight * distillation
