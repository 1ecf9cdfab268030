"""Lays prompts out for the denoising loop, and turns what it did into a `Trajectory`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.errors import PapoError
from trl_papo.models import Family, family_of, special_tokens
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.layers.frame import Frame, left_pad, positions_of
from trl_papo.models.scoring.uniform import policy_class
from trl_papo.sampling.batches import as_lists, unpadded
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.editing import Editor
from trl_papo.sampling.lookahead import Lookahead
from trl_papo.sampling.loop import Denoiser, Job, Record
from trl_papo.sampling.schedule import Block, split_canvas, whole_blocks
from trl_papo.sampling.stream import Stream, has_small_steps
from trl_papo.sampling.trajectory import NEVER, Trajectory, joined
from trl_papo.sampling.tree import Brancher, check_trees
from trl_papo.sampling.uniform import UniformDenoiser

_IN_TRAINING = ContextVar[tuple[bool, int | None]]("in_training", default=(False, None))


@contextmanager
def generating(whole_canvas: bool, batch_size: int | None) -> Iterator[None]:
    """Tell the calls of `generate` within this context whether to go past a stop token, and how many rows to take."""
    before = _IN_TRAINING.set((whole_canvas, batch_size))
    try:
        yield
    finally:
        _IN_TRAINING.reset(before)


def check_prompt_length(length: int, family: Family, canvas: int, which: str) -> None:
    if length == 0:
        raise PapoError(f"{which} has no tokens.")
    if family.max_length is not None and length + canvas > family.max_length:
        raise PapoError(
            f"{which} is too long: its {length} tokens and max_completion_length={canvas} exceed the model's "
            f"{family.max_length} positions. Shorten or drop it, or lower max_completion_length."
        )


@contextmanager
def inference(model: Model) -> Iterator[None]:
    """No gradients and no dropout, and afterwards the model's mode as it was."""
    was_training = model.training
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        model.train(was_training)


class Sampler:
    """A model with its sampling settings resolved. With a `batch_size`, it denoises at most so many rows at once."""

    def __init__(
        self,
        model: Model,
        config: SamplingConfig,
        generator: torch.Generator | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.model = base_of(model)
        self.family = family_of(self.model.config)
        self.config = config.resolved(self.family)
        self.special = special_tokens(self.model, config.mask_token_id)
        self.generator, self.batch_size = generator, batch_size
        self.block_length = self.config.block_length or 0
        self.policy = policy_class(self.family)(
            self.model, self.family, self.special.mask, self.block_length, config.temperature or 1.0, config.cfg_scale
        )
        # A block-causal model denoises its last block whole, wherever the prompt makes it end.
        self.width = config.max_completion_length + (self.block_length - 1) * self.family.block_causal

    def rollout(
        self,
        prompt_ids: Sequence[Sequence[int]],
        *,
        record: Record | bool = True,
        whole_canvas: bool = False,
        denoiser: Callable[..., Denoiser] | None = None,
        on_step: Callable[[Tensor], None] | None = None,
        seed: int | None = None,
    ) -> Trajectory:
        """Denoise one canvas for each prompt.

        Args:
            prompt_ids: The token ids of each prompt, with no padding.
            record: Which of each step's predictions and entropies to keep. True is all, and False is none.
            whole_canvas: Whether to go on past a stop token, until no mask is left.
            denoiser: Builds a loop with another rule for its steps, in place of the one that the settings ask for.
            on_step: Is called after every step with the batch's canvases, of shape (rows, canvas).
            seed: Replaces the generator. Rows from the i-th on then draw as a call with `seed + i` would make them,
                where i is a multiple of the batch size.

        Returns:
            The trajectory, with one row for each prompt.
        """
        if denoiser is not None and self.config.editing_threshold is not None:
            raise PapoError("editing_threshold has its own denoiser, and rollout() was given another; drop one.")
        prompts = as_lists(prompt_ids)
        for index, prompt in enumerate(prompts):
            check_prompt_length(len(prompt), self.family, self.config.max_completion_length, f"Prompt {index}")
            if not self.family.knows(prompt):
                size = self.family.vocabulary
                raise PapoError(f"Prompt {index} has an id outside the model's vocabulary of {size} tokens.")
        if self.config.branches:
            if denoiser is not None or self.config.editing_threshold is not None:
                raise PapoError("Rollouts that branch have their own denoiser, so they cannot edit or take another.")
            check_trees(prompts, self.config.branches)
        build = denoiser or (Brancher if self.config.branches else self._denoiser)
        kept = record if isinstance(record, Record) else Record.ALL if record else Record.NOTHING
        all_ids, all_mask = left_pad(prompts, self.special.pad, self.model.device)
        size = self._rows_a_job(build, len(prompts))

        def batch(first: int) -> Trajectory:
            ids, mask = all_ids[first : first + size], all_mask[first : first + size]
            noise = self.generator if seed is None else torch.Generator(ids.device).manual_seed((seed + first) % 2**63)
            if not self.family.masks:
                with inference(self.model):
                    uniform = UniformDenoiser(self.policy, self.special, self.config, (ids, mask), noise)
                    return uniform.run(kept is not Record.NOTHING, on_step)
            blank = torch.ones((len(ids), self.width), dtype=torch.bool, device=ids.device)
            job, columns = self._job(ids, mask, torch.zeros_like(blank, dtype=torch.long), blank, kept, whole_canvas)
            job = job if seed is None else replace(job, seed=seed + first)
            loop = build(self.policy, self.special, self.config, job, noise)
            with inference(self.model):
                loop.run(on_step and (lambda running: on_step(running.tokens.gather(1, columns))))
            return self._trajectory(ids, mask, loop, columns)

        return joined(list(map(batch, range(0, len(prompts), size))))

    def finish(self, trajectory: Trajectory, rows: Tensor, steps: Tensor, passes: int | None = None) -> Tensor:
        """Denoise states of a trajectory afresh: (n, canvas).

        With `passes`, only what the step predicted is filled in, in that many forward passes at most, and no
        written token is edited.
        """
        denoiser = self._denoiser if passes is None else Lookahead
        if denoiser is Stream and not self.batch_size:  # these rows begin in different blocks, so they are not in step
            denoiser = Denoiser
        size = self._rows_a_job(denoiser, len(rows))
        parts = zip(rows.split(size), steps.split(size), strict=True)
        return torch.cat([self._finish(denoiser, trajectory, *part, passes) for part in parts])

    @property
    def _denoiser(self) -> type[Denoiser]:
        if self.config.editing_threshold is not None:
            return Editor
        feeds_all = self.config.kv_cache == "none" and not self.family.block_causal
        return Stream if has_small_steps(self.family, self.config) or (feeds_all and self.batch_size) else Denoiser

    def _rows_a_job(self, denoiser: Callable[..., Denoiser], rows: int) -> int:
        return rows if getattr(denoiser, "refills", False) else self.batch_size or rows

    def _finish(
        self, denoiser: type[Denoiser], trajectory: Trajectory, rows: Tensor, steps: Tensor, passes: int | None
    ) -> Tensor:
        state = trajectory.state(rows, steps)
        todo = state == self.special.mask
        if passes is not None:
            todo &= trajectory.predicted(rows, steps)
        prompts = trajectory.prompt_ids[rows], trajectory.prompt_mask[rows]
        job, columns = self._job(*prompts, state, todo, Record.NOTHING, False)
        if passes is not None:
            job = replace(job, blocks=[Block(0, job.masked.shape[1], passes)])
        loop = denoiser(self.policy, self.special, self.config, job, self.generator)
        with inference(self.model):
            loop.run()
        tokens = self._final_tokens(loop, columns)
        return tokens if passes is None else trajectory.fill(rows, steps, tokens)

    def _job(
        self, ids: Tensor, mask: Tensor, canvas: Tensor, todo: Tensor, record: Record, whole_canvas: bool
    ) -> tuple[Job, Tensor]:
        """The job, and for each canvas position its column in the job's span."""
        length, block, steps = self.config.max_completion_length, self.block_length, self.config.diffusion_steps or 0
        canvas = canvas.masked_fill(todo, self.special.mask)
        positions = torch.arange(self.width, device=ids.device).expand(len(ids), -1)
        if not self.family.block_causal:
            blocks = split_canvas(length, block, steps)
            frame = Frame.of(ids, mask, canvas)
            return Job(frame, todo, torch.ones_like(todo), blocks, record, whole_canvas, self.batch_size), positions

        # Where blocks count from the prompt's start, moving a row right by the length of its partial last prompt block
        # puts the block boundaries of all rows in the same columns.
        shared = self.family.shared_with_prompt(mask.sum(dim=1, keepdim=True), block)
        span = -(-(self.width + block - 1) // block) * block
        source = torch.arange(ids.shape[1] + span, device=ids.device) - shared
        present = positions < (shared + length + block - 1) // block * block - shared

        def moved(prompt_part: Tensor, canvas_part: Tensor, fill: int) -> Tensor:
            row = pad(torch.cat([prompt_part, canvas_part], dim=1), (0, span - self.width), value=fill)
            return row.gather(1, source.clamp(min=0)).masked_fill(source < 0, fill)

        real, in_prompt = moved(mask, present, False), moved(mask, torch.zeros_like(present), False)
        frame = Frame(moved(ids, canvas, self.special.pad), real, in_prompt, positions_of(real), padded=True)
        masked, in_canvas = (
            moved(torch.zeros_like(mask), part, False)[:, -span:] for part in (todo & present, present)
        )
        blocks = whole_blocks(span, block, length, steps)
        return Job(frame, masked, in_canvas, blocks, record, whole_canvas, self.batch_size), positions + shared

    def _final_tokens(self, loop: Denoiser, columns: Tensor) -> Tensor:
        return loop.tokens.masked_fill(loop.masked | ~loop.job.in_canvas, self.special.end_of_text).gather(1, columns)

    def _trajectory(self, ids: Tensor, mask: Tensor, loop: Denoiser, columns: Tensor) -> Trajectory:
        predictions, entropy = loop.records(columns)
        threshold = self.config.confidence_threshold
        fixed = threshold is None and not self.family.block_causal
        commit_step, confidence = loop.commit_step.gather(1, columns), loop.confidence.gather(1, columns)
        written = (commit_step >= 0) & (commit_step != NEVER)
        parent, shared_steps = loop.ancestry() if isinstance(loop, Brancher) else (None, None)
        return Trajectory(
            prompt_ids=ids,
            prompt_mask=mask,
            tokens=self._final_tokens(loop, columns),
            commit_step=commit_step,
            predictions=predictions,
            entropy=entropy,
            steps=loop.steps,
            max_completion_length=self.config.max_completion_length,
            special=self.special,
            planned_steps=self.config.diffusion_steps if fixed else None,
            confidence=confidence,
            drafts=loop.drafts(columns[:, :1]),
            fallback=None if threshold is None else written & (confidence < threshold),
            parent=parent,
            shared_steps=shared_steps,
        )


def generate(model: Model, prompt_ids: Sequence[Sequence[int]], config: SamplingConfig | None = None) -> Trajectory:
    """Write a completion for each prompt, by denoising a canvas of mask tokens.

    The model runs without gradients and dropout, and is left in the mode that it was in.

    Args:
        model: A masked diffusion model, such as `load_model` returns. It may have an adapter.
        prompt_ids: The token ids of each prompt, as lists of any lengths. A tensor of shape (prompts, length) and a
            tokenizer's whole output are taken too, and their padding is left out.
        config: How to denoise. If unset, decoding is greedy, on a canvas of 256 tokens.

    Returns:
        A `Trajectory` with one row for each prompt. Its `completion_ids` hold each completion through its first stop
        token, and the rest of it records every step.

    Raises:
        PapoError: If a prompt is empty or too long, or the settings do not suit the model's family.
    """
    whole_canvas, batch_size = _IN_TRAINING.get()
    sampler = Sampler(model, config or SamplingConfig(), batch_size=batch_size)
    return sampler.rollout(unpadded(prompt_ids, sampler.special), whole_canvas=whole_canvas)
