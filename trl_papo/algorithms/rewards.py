"""The raw rewards of a cycle, from which an algorithm makes advantages."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from trl_papo.algorithms.advantages import step_advantages, weighted_total


@dataclass(frozen=True)
class GroupRewards:
    """This holds the rewards of all processes' rollouts, on the CPU, and is the same on every process.

    G is the size of a group, and each rollout has μ · K draws. A reward that returned None is NaN.

    Attributes:
        outcomes: For each rollout and draw, what each reward gave the final completion of each member of its group.
            Its shape is (groups, G, μ · K, G, rewards).
        predictions: Scores what those members predicted at that draw's step (Eq. 4), and returns the same shape. It
            needs drawn steps, and every process must call it.
        weights: The weight of each reward, of shape (rewards,).
        scale: TRL's `scale_rewards`.
        aggregation: TRL's `multi_objective_aggregation`.
    """

    outcomes: Tensor
    predictions: Callable[[], Tensor]
    weights: Tensor
    scale: str = "none"
    aggregation: str = "sum_then_normalize"

    @property
    def totals(self) -> Tensor:
        """This is each rollout's weighted sum of its own final rewards, of shape (groups, G)."""
        return weighted_total(self.outcomes[:, 0, 0], self.weights)

    def relative(self, values: Tensor) -> Tensor:
        """Subtract from each rollout's total its group's mean at the same draw (Eq. 2), and scale it as TRL would.

        Args:
            values: GroupRewards in the shape of `outcomes`.

        Returns:
            Advantages of shape (groups, G, μ · K).
        """
        centred = step_advantages(values.flatten(0, 1), self.weights, self.scale, self.aggregation)
        return centred.unflatten(0, values.shape[:2])

    def among_scored(self, rule: Callable[[Tensor], Tensor], centred: Tensor) -> Tensor:
        """Apply a rule for (groups, G, μ · K) values as if the rollouts that no reward scored were not there."""
        if (scored := ~self.totals.isnan()).all():
            return rule(centred)
        result = torch.zeros_like(centred)
        for group, members in enumerate(scored):
            if members.any():
                result[group, members] = rule(centred[group, members][None])[0]
        return result
