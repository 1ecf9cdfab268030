"""Gives a mixture of experts the same experts under the old, the reference and the current policy.

In 16 bits, passes of different shapes round differently, and a token whose best experts nearly tie gets others. Its
log-probability then jumps though the weights are the same. So the frozen policies score the states in the very passes
that the updates will make, and all three use the experts that the old policy chose.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from trl_papo.models.layers.experts import SameExperts
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.training.batches import Cycle

Scores = Callable[[list[tuple[Policy, States]]], list[Tensor]]  # a frozen policy's, in one pass for each pair


def with_same_experts(
    cycle: Cycle, passes: list[Tensor], old: Scores, reference: Scores | None, keeps_old: bool
) -> Cycle:
    """Add the frozen policies' log-probabilities to a cycle, with the experts that each pass is to use.

    Args:
        cycle: The states, which no frozen policy has scored yet.
        passes: The places of each pass's states, as the updates will take them.
        old: Scores states under the model as it is now. It runs in any case, since it chooses the experts.
        reference: Scores states under the KL reference, if there is one.
        keeps_old: Whether the loss reads the old policy's log-probabilities.
    """
    batches = [batch for batch in map(cycle.batch_at, passes) if batch["states"].scored.any()]
    experts: dict[int, dict[int, Tensor]] = {int(batch["places"][0, 0]): {} for batch in batches}
    work = [
        (replace(cycle.policy, ops=SameExperts(chosen)), batch["states"])
        for batch, chosen in zip(batches, experts.values(), strict=True)
    ]

    def scored_by(policy: Scores) -> Tensor:
        result = torch.zeros_like(cycle.states.canvas, dtype=torch.float32)
        for batch, values in zip(batches, policy(work), strict=True):
            result[batch["places"].flatten()] = values
        return result

    before = scored_by(old)
    return replace(
        cycle,
        old_log_probs=before if keeps_old else None,
        reference_log_probs=None if reference is None else scored_by(reference),
        experts=experts,
    )
