"""The denoising loop in which all rows work on the same block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar

import torch
from torch import Tensor

from trl_papo.errors import PapoError
from trl_papo.models import SpecialTokens
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Frame, true_indices
from trl_papo.models.layers.fused import RolloutArithmetic
from trl_papo.models.scoring.policy import Policy, first_of_equal_rows
from trl_papo.sampling.commit import by_quota, priorities
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.predict import predictor
from trl_papo.sampling.schedule import Block
from trl_papo.sampling.trajectory import ABSENT, NEVER, is_stop, through_first_stop

NOT_FINITE = (
    "The model's logits are not finite. Its weights have diverged or overflow their dtype: lower the learning rate, or "
    "use bfloat16 in place of float16."
)


class Record(Enum):
    """Says which predictions and entropies of each step are kept. States can be rebuilt without any."""

    NOTHING = auto()
    BLOCK = auto()  # those of the current block
    SHOWN = auto()  # all, with the block's computed exactly as under `BLOCK`, so that no rounding changes a token
    ALL = auto()


@dataclass(frozen=True)
class Job:
    """What to denoise. The *span* is the frame's last columns, which hold every row's canvas."""

    frame: Frame
    masked: Tensor  # (rows, span): what is still to be filled in
    in_canvas: Tensor  # (rows, span): False on a block's share of the prompt, and past a row's last block
    blocks: list[Block]  # over the span
    record: Record
    whole_canvas: bool  # go on after a completion is settled
    batch_size: int | None = None  # for a loop that `refills`: the most rows that it denoises at once
    seed: int | None = None  # and where the rows' own noise comes from, if not from the generator


class Denoiser:
    """Fills in a batch, block by block. A subclass changes what a step feeds or commits, not the loop.

    All rows work on the same block. Per step the host waits for the device twice, whatever the batch size, and once
    more while rows may be equal or where the block is predicted apart.
    """

    refills: ClassVar[bool] = False  # whether it takes more rows than fit in a batch

    def __init__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
    ) -> None:
        self.policy = replace(policy, ops=RolloutArithmetic())
        self.config, self.job, self.generator = config, job, generator
        self.frame = replace(job.frame, ids=job.frame.ids.clone())
        self.offset = self.frame.ids.shape[1] - job.masked.shape[1]
        self.tokens = self.frame.ids[:, self.offset :]  # a view: commits reach the frame
        self.masked = job.masked.clone()
        self.stop_ids = torch.tensor(special.stops, dtype=torch.long, device=self.tokens.device)
        self.last_ids = self.stop_ids if config.stop_tokens_last else None
        self.barred = torch.tensor(policy.barred, device=self.tokens.device)
        self._block_stop = 0
        self.commit_step = torch.where(self.masked, NEVER, ABSENT)
        self.steps = torch.zeros_like(self.tokens[:, 0])
        # The latest prediction of each position. Under the dual cache, later blocks keep the opening pass's.
        self.guess = self.tokens.clone()
        self.recorded = self.guess.clone() if config.greedy_predictions else self.guess
        self.confidence = torch.zeros_like(self.tokens, dtype=torch.float32)
        self.entropy = torch.full_like(self.confidence, torch.nan)
        self.history: list[tuple[Tensor, Tensor, Tensor]] = []  # who took the step, predictions, entropies
        self._taken_back: list[tuple[Tensor, Tensor]] = []  # a block's tokens as drafts, and which of them became one
        self.rows = torch.arange(len(self.tokens), device=self.tokens.device)  # those in the forward pass
        cached = config.kv_cache != "none" or policy.family.block_causal
        self.cache = KVCache(self.frame.ids.shape[1]) if cached else None
        self._final_columns = 0  # a block-causal model's cache is exact up to here
        self._may_repeat = True  # a group starts out equal. Without a cache, its rows run once until they part

    def run(self, on_step: Callable[["Denoiser"], None] | None = None) -> None:
        for block in self.job.blocks:
            opening, self._block_stop = True, block.stop
            while (working := self._choose_rows(block)) is not None:
                self._predict(block, working, opening)
                if self.job.record is not Record.NOTHING:
                    self._record(working)
                self._commit(block, working, opening)
                self.steps += working
                opening = False
                if on_step is not None:
                    on_step(self)
            if not len(self.rows) and self.cache is not None:
                break
        self._check_finite(self.confidence)

    def _check_finite(self, confidence: Tensor) -> None:
        if not bool(confidence.isfinite().all()):
            raise PapoError(NOT_FINITE)

    def records(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return `Trajectory.predictions` and `Trajectory.entropy`, given each canvas position's column of the span."""
        predictions, entropy = self._blank_records(columns, spare=1)
        rows, taken = torch.arange(len(columns), device=columns.device), torch.zeros_like(self.steps)
        for working, guesses, entropies in self.history:
            slots = torch.where(working, taken, -1)  # a row that only waited writes to the spare last slot
            predictions[rows, slots], entropy[rows, slots] = guesses.gather(1, columns), entropies.gather(1, columns)
            taken += working
        return predictions[:, :-1], entropy[:, :-1]

    def _blank_records(self, columns: Tensor, spare: int = 0) -> tuple[Tensor, Tensor]:
        steps = 0 if self.job.record is Record.NOTHING else int(self.steps.max())
        predictions = columns.new_zeros((len(columns), steps + spare, columns.shape[1]), dtype=torch.int32)
        return predictions, torch.full_like(predictions, torch.nan, dtype=torch.float32)

    def drafts(self, first_columns: Tensor) -> Tensor | None:
        """Return `Trajectory.drafts`, given the span column (rows, 1) in which each row's canvas begins."""
        if not self._taken_back:
            return None
        drafts, real = (torch.cat(parts, dim=1) for parts in zip(*self._taken_back, strict=True))
        drafts[..., 0] -= first_columns
        drafts[~real] = ABSENT
        order = (~real).byte().argsort(dim=1, stable=True)[:, : int(real.sum(dim=1).max())]
        return drafts.take_along_dim(order[..., None], dim=1)

    def _record(self, working: Tensor) -> None:
        self.history.append((working, self.recorded.int(), self.entropy.masked_fill(~self.masked, torch.nan)))

    def _settled(self, block: Block) -> Tensor:
        """Rows with no mask left before their first stop token. Later steps cannot change their completion."""
        stops = is_stop(self.tokens, self.stop_ids) & self.job.in_canvas & ~self.masked
        return ~(self.masked & through_first_stop(stops)).any(dim=1)

    def _active(self, block: Block) -> tuple[Tensor, Tensor]:
        """The rows that have not ended, and those of them that have work left in this block."""
        live = self.masked.any(dim=1) if self.job.whole_canvas else ~self._settled(block)
        return live, live & self.masked[:, block.start : block.stop].any(dim=1)

    def _choose_rows(self, block: Block) -> Tensor | None:
        """Which rows take a step in this block, or None when it is done. Settled rows leave the forward pass."""
        live, working = self._active(block)
        fed = working if self.cache is None else live  # a row that only waits keeps its place in the cache
        any_working, count = torch.stack([working.sum(), fed.sum()]).tolist()
        if self.cache is None:
            self.rows = true_indices(fed, count)
        elif count < len(self.rows):
            kept = true_indices(fed[self.rows], count)
            self.policy.keep_cached_rows(self.cache, kept, len(self.rows))
            self.rows = self.rows[kept]
        return working if any_working else None

    def _columns(self, block: Block, opening: bool) -> tuple[slice, int]:
        """The frame's columns that this step feeds, and the span column before which it predicts."""
        start, stop, end = self.offset + block.start, self.offset + block.stop, self.frame.ids.shape[1]
        if self.policy.family.block_causal:  # an opening pass also caches the block that has just been finished
            fed, self._final_columns = slice(self._final_columns, stop), start
        elif opening or self.cache is None:
            fed = slice(0, end)
        else:
            fed = slice(start - self.policy.family.shift, stop if self.config.kv_cache == "dual" else end)
        return fed, block.stop if self.job.record is Record.NOTHING else fed.stop - self.offset

    def _hidden(self, read: Tensor, fed: slice) -> Tensor:
        everyone = len(self.rows) == len(self.tokens)
        frame = self.frame if everyone else self.frame.rows(self.rows)
        read = torch.nn.functional.pad(read[self.rows], (self.offset, 0))
        if not self._may_repeat:
            return self.policy.hidden(frame, read, fed, self.cache)
        first, place = first_of_equal_rows(torch.cat([frame.ids, frame.real, frame.in_prompt], dim=1))
        self._may_repeat = self.cache is None and (len(first) < len(place) or not everyone)
        hidden = self.policy.shared_hidden(frame.rows(first), read, place, fed, self.cache)
        if self.cache is not None:
            self.policy.keep_cached_rows(self.cache, place, len(first))
        return hidden

    def _uniform(self, *shape: int) -> Tensor:
        """Noise for every row, running or not, so that one row's leaving changes no other's."""
        return torch.rand(shape, generator=self.generator, device=self.tokens.device)

    def _predict(self, block: Block, working: Tensor, opening: bool) -> None:
        fed, stop = self._columns(block, opening)
        read = self.masked & working[:, None]
        read[:, stop:] = False
        self._sample(self._hidden(read, fed), read)

    def _sample(self, hidden: Tensor, read: Tensor) -> None:
        uniform = self._uniform(*read.shape, 2) if self.config.temperature else None
        latest = self.guess, self.confidence, self.entropy, self.recorded
        self._sample_into(latest, hidden, read, uniform, self._block_stop)

    def _sample_into(
        self, latest: tuple[Tensor, ...], hidden: Tensor, read: Tensor, uniform: Tensor | None, stop: Tensor | int
    ) -> None:
        """Write what `predictor` gives into `latest`, which have the shape of `read`. The block ends before `stop`."""
        where = true_indices(read.flatten(), len(hidden))
        parts = [(hidden, where)]
        if self.job.record in (Record.BLOCK, Record.SHOWN):
            inside = (torch.arange(read.shape[1], device=read.device) < stop).expand_as(read).flatten()[where]
            wanted = [inside, ~inside] if self.job.record is Record.SHOWN else [inside]
            parts = [(hidden[each], where[each]) for each in (mask.nonzero()[:, 0] for mask in wanted) if len(each)]
        for some, cells in parts:
            noise = cells if uniform is None else uniform.flatten(0, 1)[cells]
            results = self.policy.over_logits(predictor(self.policy, self.config, self.barred), some, noise)
            for whole, values in zip(latest, results, strict=False):
                whole.view(-1)[cells] = values

    def _order_noise(self, block: Block) -> Tensor | None:
        return self._uniform(len(self.tokens), block.stop - block.start) if self.config.remasking == "random" else None

    def _priority(self, block: Block) -> Tensor:
        columns = slice(block.start, block.stop)
        return priorities(self.confidence[:, columns], self.guess[:, columns], self._order_noise(block), self.last_ids)

    def _parts(self, block: Block) -> Tensor | None:
        """For each of the block's columns, the number of the part that it is filled in with; None if all are one."""
        # Where the first token comes from the finished block before, nothing in its own block can change that
        # prediction, and only the opening pass computes it. So it is committed first.
        leads, size = self.policy.family.leads, block.stop - block.start
        if not leads and self.config.sub_block_length is None:
            return None
        columns = torch.arange(size, device=self.tokens.device)
        parts = columns // (self.config.sub_block_length or size)
        return parts + (columns > 0) if leads else parts

    def _quota_by_progress(self, block: Block) -> list[int]:
        """List how many tokens a step commits at least, once 0, 1, ... of the block's are written."""
        if self.config.confidence_threshold is None:
            return block.quota_by_progress
        # SDAR's dynamic rule falls back on its fixed quota; Fast-dLLM's on one token.
        return [block.quotas[0] if self.policy.family.block_causal else 1] * (block.stop - block.start + 1)

    def _quota(self, block: Block, opening: bool) -> Tensor:
        if opening:
            self._quotas = torch.tensor(self._quota_by_progress(block), device=self.steps.device)
        return self._quotas[(self.job.in_canvas & ~self.masked)[:, block.start : block.stop].sum(dim=1)]

    def _commit(self, block: Block, working: Tensor, opening: bool) -> None:
        columns = slice(block.start, block.stop)
        candidates, quota = self.masked[:, columns] & working[:, None], self._quota(block, opening)
        self._write(columns, by_quota(self._priority(block), candidates, quota, self.config, self._parts(block)))

    def _write(self, columns: slice, chosen: Tensor) -> None:
        self.tokens[:, columns] = torch.where(chosen, self.guess[:, columns], self.tokens[:, columns])
        self.commit_step[:, columns] = torch.where(chosen, self.steps[:, None], self.commit_step[:, columns])
        self.masked[:, columns] &= ~chosen

    def _take_back(self, columns: slice, chosen: Tensor) -> None:
        """Mask written tokens again, and keep them as drafts. This comes before any second write to a position."""
        places = torch.arange(self.tokens.shape[1], device=chosen.device)[columns]
        parts = places, self.tokens[:, columns], self.commit_step[:, columns], self.steps[:, None]
        self._taken_back.append((torch.stack(torch.broadcast_tensors(*parts), dim=2), chosen))
        self.tokens[:, columns].masked_fill_(chosen, self.policy.mask_id)
        self.commit_step[:, columns].masked_fill_(chosen, NEVER)
        self.masked[:, columns] |= chosen
