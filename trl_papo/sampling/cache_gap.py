"""How far a cache has led rollouts from the model itself.

The gap is the mean, over committed tokens, of the log-probability that the cached pass gave a token, less that which a
full pass gives it on the same state. It is 0 for an exact cache. Harmless errors have both signs and cancel, while one
token that the full pass rules out adds several nats.
"""

import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from trl_papo.models.scoring.states import States
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.predict import drawable
from trl_papo.sampling.sampler import Sampler, inference
from trl_papo.sampling.trajectory import Trajectory

LARGE_GAP = 0.1  # in nats a token; docs/performance.md has the models that it was set on
TOKENS_TO_JUDGE = 256
BATCHES_IN_EVAL = 4
STATES_A_CYCLE = 16  # in training, on each process


def is_approximate(sampler: Sampler) -> bool:
    return sampler.config.kv_cache != "none" and not sampler.family.block_causal


def cache_gap(
    sampler: Sampler, trajectory: Trajectory, count: int, batch_size: int, generator: torch.Generator
) -> Tensor:
    """The sum in nats, and the number of tokens, over the steps that committed `count` random tokens."""
    gaps = token_gaps(sampler, trajectory, count, batch_size, generator)
    return torch.stack([gaps.sum(), gaps.new_tensor(len(gaps))])


def token_gaps(
    sampler: Sampler,
    trajectory: Trajectory,
    count: int,
    batch_size: int,
    generator: torch.Generator,
    among: Tensor | None = None,
) -> Tensor:
    """Give the gap of each token in the steps that committed `count` random tokens, of all rows or `among` some."""
    if trajectory.confidence is None:  # a user's own rollouts
        return torch.zeros(0, device=trajectory.tokens.device)
    written = trajectory.completion_mask.nonzero()
    if among is not None:
        written = written[torch.isin(written[:, 0], among)]
    rows, columns = written[torch.randperm(len(written), generator=generator)[:count].to(written.device)].unbind(dim=1)
    rows, steps = torch.stack([rows, trajectory.commit_step[rows, columns]]).unique(dim=1)
    scored = (trajectory.commit_step[rows] == steps[:, None]) & trajectory.completion_mask[rows]
    prompts = trajectory.prompt_ids[rows], trajectory.prompt_mask[rows]
    states = States(*prompts, trajectory.state(rows, steps), trajectory.tokens[rows], scored, synthetic=False)
    states = replace(states, **trajectory._context(rows, steps))
    config, policy = sampler.config, replace(sampler.policy, temperature=1.0)  # as a confidence is usually taken
    if sampler.family.filtered_confidence and config.temperature and config.remasking != "leftmost":
        policy = replace(sampler.policy, support=partial(drawable, config=config, barred=policy.barred))
    with inference(sampler.model):
        full = policy.frozen_log_probs(states, batch_size)
    return (trajectory.confidence[rows].clamp(min=1e-30).log() - full)[scored]


class CacheWatch:
    """Judges the gap whenever it has seen enough tokens, and warns once."""

    def __init__(self) -> None:
        self.has_warned = False
        self._nats = self._tokens = 0.0

    def see_batches(self, sampler: Sampler, trajectory: Trajectory, size: int) -> None:
        """Judge each of the first few batches of `size` rows alone."""
        rows = torch.arange(len(trajectory.tokens), device=trajectory.tokens.device)
        for batch in rows.split(size)[:BATCHES_IN_EVAL]:
            if not self.has_warned:
                generator = torch.Generator().manual_seed(0)
                gaps = token_gaps(sampler, trajectory, TOKENS_TO_JUDGE, size, generator, among=batch)
                self.see(float(gaps.sum()), len(gaps), sampler.config, now=True)

    def see(self, nats: float, tokens: float, config: SamplingConfig, now: bool = False) -> None:
        self._nats, self._tokens = self._nats + nats, self._tokens + tokens
        if self._tokens < (1 if now else TOKENS_TO_JUDGE):
            return
        gap, self._nats, self._tokens = self._nats / self._tokens, 0.0, 0.0
        if gap > LARGE_GAP and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"kv_cache={config.kv_cache!r} changes what this model writes: without it, the same tokens are "
                f"{gap:.2f} nats a token less probable. Gaps above {LARGE_GAP} have ruined test models. Compare "
                "`trl-papo eval` with and without the cache, or set kv_cache to 'none'.",
                stacklevel=2,
            )
