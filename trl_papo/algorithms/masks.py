"""Random choices that several methods make, each from its rollout's own generator."""

import torch
from torch import Tensor

from trl_papo.algorithms.base import Rollouts, weighted
from trl_papo.models.scoring.states import States
from trl_papo.sampling.trajectory import NEVER

PROMPT_MASK_PROBABILITY = 0.15


def noisy_prompts(rollouts: Rollouts) -> Tensor:
    """Each state's prompt, with some of its tokens masked."""
    trajectory, rows = rollouts.trajectory, rollouts.rows
    real = trajectory.prompt_mask[rows]
    # Noise is drawn for each prompt's own length, so that it does not depend on the padding.
    lengths = trajectory.prompt_mask.sum(dim=1).tolist()
    noise = [
        torch.rand(rollouts.iterations * length, generator=generator)
        for length, generator in zip(lengths, rollouts.generators, strict=True)
    ]
    hidden = torch.zeros_like(real).masked_scatter(real, torch.cat(noise).to(real.device) < PROMPT_MASK_PROBABILITY)
    return trajectory.prompt_ids[rows].masked_fill(hidden, trajectory.special.mask)


def random_subsets(rollouts: Rollouts, among: Tensor, counts: Tensor) -> Tensor:
    """For each state, `counts` of the positions in `among`, every such choice being as likely: (states, canvas)."""
    noise = rollouts.uniform(rollouts.trained.shape[1]).masked_fill(~among, 2.0)
    return (noise.argsort(dim=1).argsort(dim=1) < counts[:, None]) & among


def stratified(rollouts: Rollouts) -> Tensor:
    """For the k-th state of each update, a uniform number from the k-th of K equal parts of [0, 1): (states,)."""
    return (rollouts.slots + rollouts.uniform(1)[:, 0].double()) / rollouts.per_update


def corrupted(rollouts: Rollouts, vocabulary: int) -> States:
    """Make the states whose weighted sum is minus a reply's SFT loss, for a model that has no mask token.

    Tokens are replaced by random ones, at rates that are spread over an update's states. All tokens are scored, in the
    blocks that the rollout reached.
    """
    trajectory, rows = rollouts.trajectory, rollouts.rows
    tokens = trajectory.tokens[rows]
    is_replaced = rollouts.uniform(tokens.shape[1]) < stratified(rollouts)[:, None]
    noise = (rollouts.uniform(tokens.shape[1]).double() * vocabulary).long()
    states = rollouts.states(torch.where(is_replaced, noise, tokens), trajectory.commit_step[rows] < NEVER, True)
    return weighted(states, torch.ones_like(rows) / rollouts.per_update)
