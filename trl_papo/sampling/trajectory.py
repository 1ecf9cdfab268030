"""The record of a batch of rollouts, from which every state that they passed through can be rebuilt."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.models import SpecialTokens

NEVER = 2**30  # the commit step of a position that was still masked when its rollout ended
ABSENT = -1  # the commit step of a position that the rollout did not have to write


def is_stop(tokens: Tensor, stop_ids: Tensor) -> Tensor:
    return (tokens[..., None] == stop_ids).any(dim=-1)


def through_first_stop(stops: Tensor) -> Tensor:
    """True up to and including the first True of the last dimension."""
    return stops.cumsum(dim=-1) - stops.long() == 0


@dataclass(frozen=True)
class Trajectory:
    """Records what each step of a batch of rollouts wrote, so that every state can be rebuilt. No logits are kept.

    Steps count from 0 in the order they ran. The *state* x_s is the canvas that step s was fed. Most decoders write
    each position once, and `tokens` and `commit_step` then say everything. A token that a later step replaced or masked
    again is a *draft*, and is kept in `drafts`.

    The canvas is `max_completion_length` wide. A block-diffusion model's is up to a block wider, because its last block
    is denoised whole and then cut.

    Attributes:
        prompt_ids: The prompts, padded on the left, of shape (rows, prompt).
        prompt_mask: False on that padding, of shape (rows, prompt).
        tokens: The final canvases, of shape (rows, canvas). They hold end of text where nothing was committed.
        commit_step: The step that wrote each final token, of shape (rows, canvas). It is 2**30 where the rollout ended
            with a mask. It is -1 where the rollout had nothing to write, and such a token stands in every state: a
            position past the row's last block, or one that was filled in the state from which the rollout started.
        predictions: The token that each step drew at each position, in int32, of shape (rows, steps, canvas). It has a
            meaning only where `entropy` is a number. In the rollouts of `egspo` it is the likeliest token.
        entropy: The entropy of each of those draws in nats, of shape (rows, steps, canvas). It is NaN where the step
            predicted nothing, and where the position held its final token already.
        steps: How many steps each rollout took, of shape (rows,).
        max_completion_length: The most tokens that a completion can have.
        special: The ids of the mask, padding and stop tokens.
        planned_steps: The steps that every rollout would take if none ended early, or None if that is not fixed.
        confidence: Each final token's probability in the step that wrote it, of shape (rows, canvas).
        drafts: Each draft's position, its token, the step that wrote it and the step that took it back, of shape
            (rows, drafts, 4). Rows with fewer drafts are padded with -1. It is None if the decoder writes only once.
        fallback: True at the tokens that were committed though they fell short of `confidence_threshold`, of shape
            (rows, canvas). It is None without a threshold.
        parent: The row from whose state each rollout branched off, or -1, of shape (rows,). It is None unless the
            rollouts are the leaves of trees.
        shared_steps: How many first steps each rollout has from its parent, of shape (rows,). Its own row records
            them too. It is None where `parent` is.
    """

    _fills: ClassVar[dict[str, float]] = {"predictions": 0, "entropy": torch.nan, "drafts": ABSENT}  # past a row's end

    prompt_ids: Tensor
    prompt_mask: Tensor
    tokens: Tensor
    commit_step: Tensor
    predictions: Tensor
    entropy: Tensor
    steps: Tensor
    max_completion_length: int
    special: SpecialTokens
    planned_steps: int | None
    confidence: Tensor | None = None
    drafts: Tensor | None = None
    fallback: Tensor | None = None
    parent: Tensor | None = None
    shared_steps: Tensor | None = None

    def _in_completion(self, tokens: Tensor) -> Tensor:
        stop_ids = torch.tensor(self.special.stops, dtype=torch.long, device=tokens.device)
        return through_first_stop(is_stop(tokens, stop_ids)) & self.in_canvas

    def cut(self, tokens: Tensor) -> list[list[int]]:
        """Cut each of (n, canvas) sequences to a list that runs through its first stop token."""
        lengths = self._in_completion(tokens).sum(dim=1).tolist()
        return [row[:length] for row, length in zip(tokens.tolist(), lengths, strict=True)]

    @property
    def in_canvas(self) -> Tensor:
        """Mark the first `max_completion_length` positions: (canvas,)."""
        return torch.arange(self.tokens.shape[1], device=self.tokens.device) < self.max_completion_length

    @cached_property
    def completion_mask(self) -> Tensor:
        """Mark each completion's tokens, through its first stop token: (rows, canvas)."""
        return self._in_completion(self.tokens)

    @cached_property
    def completion_ids(self) -> list[list[int]]:
        """List the ids of each prompt's completion, through its first stop token."""
        return self.cut(self.tokens)

    @property
    def committed_before(self) -> Tensor:
        """Count the positions that each rollout had written when each step began, and at the end: (rows, steps + 1).

        Steps of different rollouts are matched by this count, so it rises with every step. With `drafts`, a step may
        write no new position. The first, second, ... of such steps in a row then count 1/2, 1/3, ... less, in float64.
        """
        steps, first = self.entropy.shape[1], self.commit_step
        if self.drafts is not None:
            position, _, written, _ = self.drafts.unbind(dim=2)
            first = first.scatter_reduce(1, position.clamp(min=0), written.masked_fill(position < 0, NEVER), "amin")
        slots = torch.where((first >= 0) & (first < steps), first + 1, steps + 1)
        counts = slots.new_zeros((len(slots), steps + 2)).scatter_add_(1, slots, torch.ones_like(slots))
        before = counts.cumsum(dim=1)[:, : steps + 1]
        if self.drafts is None:
            return before
        step, before = torch.arange(steps + 1, device=before.device), before.contiguous()
        only_rewrites = (counts[:, 1:] == 0) & (step < self.steps[:, None])
        return before - only_rewrites.double() / (step - torch.searchsorted(before, before) + 2)

    @property
    def committed_entropy(self) -> Tensor:
        """Give `entropy` only where a step wrote a final token, and NaN elsewhere: (rows, steps, canvas)."""
        steps = torch.arange(self.entropy.shape[1], device=self.tokens.device)
        return self.entropy.masked_fill(self.commit_step[:, None] != steps[:, None], torch.nan)

    def state(self, rows: Tensor, steps: Tensor) -> Tensor:
        """Rebuild x_s, the canvas that the model was fed.

        Args:
            rows: The rollouts, of shape (n,). They may repeat.
            steps: One step for each of them, of shape (n,). A step past a rollout's end gives its last canvas.

        Returns:
            Token ids of shape (n, canvas), with the mask token where nothing stood.
        """
        canvas = self.tokens[rows].masked_fill(self.commit_step[rows] >= steps[:, None], self.special.mask)
        if self.drafts is None:
            return canvas
        position, token, written, taken_back = self.drafts[rows].unbind(dim=2)
        stands = (written < steps[:, None]) & (steps[:, None] <= taken_back)
        spare = canvas.shape[1]  # a column for the drafts that do not stand
        return pad(canvas, (0, 1)).scatter(1, position.where(stands, spare), token)[:, :spare]

    def _context(self, rows: Tensor, steps: Tensor) -> dict[str, Any]:
        """Give what those steps depended on besides their states, as fields of `States`. Under masks there is none."""
        return {}

    def predicted(self, rows: Tensor, steps: Tensor) -> Tensor:
        """Mark the positions that those steps predicted and that did not hold their final token yet: (n, canvas).

        They are masks, and under editing also tokens that were to be replaced. A step past a rollout's end has none.
        """
        last = self.entropy.shape[1] - 1
        return ~self.entropy[rows, steps.clamp(max=last)].isnan() & (steps < self.steps[rows])[:, None]

    def prediction(self, rows: Tensor, steps: Tensor) -> Tensor:
        """Return x̂₀(s), the state with the step's edits made and its predictions in place of masks: (n, canvas).

        The rollout's final tokens stand for the masks that a step did not predict, as they do after its end.
        """
        guesses = self.predictions[rows, steps.clamp(max=self.entropy.shape[1] - 1)].long()
        filled = self.fill(rows, steps, guesses)
        if self.drafts is None:
            return filled
        after = self.state(rows, steps + 1)
        return torch.where(after == self.special.mask, filled, after)

    def fill(self, rows: Tensor, steps: Tensor, guesses: Tensor) -> Tensor:
        """Complete states with `guesses` (n, canvas) where the steps predicted, and final tokens at other masks."""
        state = self.state(rows, steps)
        final = self.tokens[rows].masked_fill(~self.completion_mask[rows], self.special.end_of_text)
        return torch.where(self.predicted(rows, steps), guesses, state.where(state != self.special.mask, final))

    def step_predictions(self, row: int) -> list[list[int]]:
        """List one rollout's x̂₀(s) at every step, each through its own first stop token."""
        steps = torch.arange(self.planned_steps or int(self.steps[row]), device=self.tokens.device)
        return self.cut(self.prediction(torch.full_like(steps, row), steps))


def within_blocks(trajectory: Trajectory, block_length: int) -> Trajectory:
    """Forget what each step of a bidirectional model predicted beyond its current block."""
    blocks = torch.arange(trajectory.tokens.shape[1], device=trajectory.tokens.device) // block_length
    current = blocks[(~trajectory.entropy.isnan()).byte().argmax(dim=2, keepdim=True)]
    return replace(trajectory, entropy=trajectory.entropy.masked_fill(blocks > current, torch.nan))


def joined(parts: Sequence[Trajectory]) -> Trajectory:
    """Make one trajectory of batches whose prompts are padded to the same width."""
    if len(parts) == 1:
        return parts[0]
    fills = parts[0]._fills
    tensors: dict[str, Any] = {}
    for name in (item.name for item in fields(parts[0])):
        values = [getattr(part, name) for part in parts]
        if (some := next((each for each in values if isinstance(each, Tensor)), None)) is None:
            continue
        values = [
            some.new_empty((len(part.tokens), 0, *some.shape[2:])) if each is None else each
            for part, each in zip(parts, values, strict=True)
        ]
        if name in fills:
            most = max(each.shape[1] for each in values)
            values = [
                pad(each, (0, 0) * (each.dim() - 2) + (0, most - each.shape[1]), value=fills[name]) for each in values
            ]
        if name == "parent":
            firsts = accumulate(map(len, values), initial=0)
            values = [each + first * (each >= 0) for each, first in zip(values, firsts, strict=False)]
        tensors[name] = torch.cat(values)
    return replace(parts[0], **tensors)
