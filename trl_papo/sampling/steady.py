"""Steps of one fixed shape, for `torch.compile`.

After a block's opening pass, a block model and the dual cache feed only that block. Such a step is so small that
launching its kernels can take longer than running them. Here it is one function, whose shapes depend on no data: it
predicts every position of the block, attends to the whole cache under a mask, and keeps finished rows in the batch.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from trl_papo.models import SpecialTokens
from trl_papo.models.layers.arithmetic import COMPILED
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Selection
from trl_papo.models.scoring.head import chunk_count
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.commit import by_quota, priorities
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.loop import Denoiser, Job
from trl_papo.sampling.predict import predict_tokens
from trl_papo.sampling.schedule import Block

_BATCH_SHARES = (4, 2, 1)  # a quarter of the rows, half, or all. Each size is compiled once


class StepInputs(NamedTuple):
    ids: Tensor  # (rows, fed); this and the next three have twice the rows under guidance
    positions: Tensor
    visible: Tensor  # (rows, 1 or fed, all columns)
    outputs: Tensor  # (rows, block): the fed column that predicts each position
    candidates: Tensor  # (rows, block)
    quota: Tensor  # (rows,)
    uniform: Tensor  # (rows, block, 2), for the draws
    order_noise: Tensor | None
    parts: Tensor | None
    barred: Tensor
    last_ids: Tensor | None


def steady_step(policy: Policy, config: SamplingConfig, cache: KVCache, given: StepInputs) -> tuple[Tensor, ...]:
    """Each position's prediction, confidence and entropy, and whether it is committed: all (rows, block)."""
    family, head = policy.family, policy.model.get_output_embeddings()
    read = Selection(given.outputs, None)
    hidden = policy.guided(
        family.hidden(policy.model, given.ids, given.positions, given.visible, read, cache, COMPILED)
    )
    count = chunk_count(hidden, family.config.vocab_size)
    chunks = [
        predict_tokens(
            head(part).float(),
            uniform,
            config=config,
            barred=given.barred,
            filtered_confidence=family.filtered_confidence,
        )
        for part, uniform in zip(hidden.chunk(count), given.uniform.flatten(0, 1).chunk(count), strict=True)
    ]
    guess, confidence, entropy = (torch.cat(each).view(given.candidates.shape) for each in zip(*chunks, strict=True))
    priority = priorities(confidence, guess, given.order_noise, given.last_ids)
    chosen = by_quota(priority, given.candidates, given.quota, config, given.parts)
    return guess, confidence, entropy, chosen


def has_small_steps(policy: Policy, config: SamplingConfig) -> bool:
    """Say whether `SteadyDenoiser` can take the steps. It cannot edit, branch or record the likeliest tokens."""
    feeds_one_block = policy.family.block_causal or config.kv_cache == "dual"
    is_plain = config.editing_threshold is None and not (config.branches or config.greedy_predictions)
    return policy.family.flexible_attention and feeds_one_block and is_plain


class SteadyDenoiser(Denoiser):
    """Gives `Denoiser`'s trajectory from the same random numbers. `step` is `steady_step`, compiled or not."""

    def __init__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
        step: Callable[[Policy, SamplingConfig, KVCache, StepInputs], tuple[Tensor, ...]] = steady_step,
    ) -> None:
        super().__init__(policy, special, config, job, generator)
        self._step = step
        self._chosen: Tensor | None = None

    def _batch_size(self, live: int) -> int:
        sizes = (-(-len(self.tokens) // share) for share in _BATCH_SHARES)
        return live and next(size for size in sizes if size >= live)

    def _predict(self, block: Block, working: Tensor, opening: bool) -> None:
        self._chosen = None
        if opening or self.cache is None or block.stop - block.start < self.policy.block_length:
            super()._predict(block, working, opening)
            return
        given, columns = self._inputs(block, working, self.cache), slice(block.start, block.stop)
        *results, chosen = self._step(self.policy, self.config, self.cache, given)
        for latest, values in zip((self.guess, self.confidence, self.entropy), results, strict=True):
            latest[self.rows, columns] = torch.where(given.candidates, values, latest[self.rows, columns])
        self._chosen = torch.zeros_like(self.masked[:, columns]).index_copy_(0, self.rows, chosen)

    def _commit(self, block: Block, working: Tensor, opening: bool) -> None:
        if self._chosen is None:
            super()._commit(block, working, opening)
        else:
            self._write(slice(block.start, block.stop), self._chosen)

    def _inputs(self, block: Block, working: Tensor, cache: KVCache) -> StepInputs:
        family, rows, columns = self.policy.family, self.rows, slice(block.start, block.stop)
        (fed, _), frame = self._columns(block, opening=False), replace(self.frame.rows(rows), padded=True)
        if self.policy.cfg_scale:
            frame = frame.with_unprompted_rows(self.policy.mask_id)
        visible = family.visible(frame, fed, cache.columns, self.policy.block_length)
        visible = (frame.real[:, None] if visible is None else visible).clone()
        cache.written, cache.attended = torch.arange(fed.start, fed.stop, device=rows.device), None
        written = [each for pair in cache.layers.values() for each in pair]
        for tensor in (visible, *written):
            torch._dynamo.maybe_mark_dynamic(tensor, 2)  # so that a longer prompt needs no new graph
        for tensor in written:  # or no CUDA graph is recorded of a step that writes to it
            torch._dynamo.mark_static_address(tensor, guard=False)
        # A token that a shift would read from before `fed` was committed in the opening pass.
        outputs = (cache.written[-self.policy.block_length :] - fed.start - family.shift).clamp(min=0)
        shape = (*self.masked.shape, 2)
        uniform = self._uniform(*shape) if self.config.temperature else self.confidence.new_zeros(shape)
        noise = self._order_noise(block)
        return StepInputs(
            ids=frame.ids[:, fed].clone(memory_format=torch.contiguous_format),
            positions=frame.positions[:, fed].clone(memory_format=torch.contiguous_format),
            visible=visible,
            outputs=outputs.repeat(len(frame.ids), 1),
            candidates=self.masked[rows, columns] & working[rows, None],
            quota=self._quota(block, opening=False)[rows],
            uniform=uniform[rows, columns],
            order_noise=None if noise is None else noise[rows],
            parts=self._parts(block),
            barred=self.barred,
            last_ids=self.last_ids,
        )


def compiled_denoiser(
    backend: str | Callable[..., object] = "inductor", mode: str | None = None
) -> Callable[..., Denoiser]:
    return partial(SteadyDenoiser, step=torch.compile(steady_step, backend=backend, mode=mode, dynamic=False))
