"""The record of a batch of rollouts, from which every state that they passed through can be rebuilt."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from trl_papo.models import SpecialTokens

NEVER = 2**30  # the commit step of a position that was still masked when its rollout ended
ABSENT = -1  # the commit step of a position that this row's canvas does not have


def is_stop(tokens: Tensor, stop_ids: Tensor) -> Tensor:
    return (tokens[..., None] == stop_ids).any(dim=-1)


def through_first_stop(stops: Tensor) -> Tensor:
    """True up to and including the first True of the last dimension."""
    return stops.cumsum(dim=-1) - stops.long() == 0


@dataclass(frozen=True)
class Trajectory:
    """Steps count from 0 in the order they ran. No logits are kept.

    The canvas is `max_completion_length` wide. A block-diffusion model's is up to a block wider, because its last block
    is denoised whole and then cut.
    """

    prompt_ids: Tensor  # (rows, prompt), padded on the left
    prompt_mask: Tensor  # (rows, prompt)
    tokens: Tensor  # (rows, canvas), final; end of text where nothing was committed
    commit_step: Tensor  # (rows, canvas)
    predictions: Tensor  # (rows, steps, canvas), int32; meaningful where `entropy` is a number
    entropy: Tensor  # (rows, steps, canvas); NaN where that step predicted nothing
    steps: Tensor  # (rows,), how many steps each rollout took
    max_completion_length: int
    special: SpecialTokens
    planned_steps: int | None  # what every rollout would take with none ending early; None when that is not fixed
    confidence: Tensor | None = None  # (rows, canvas): each token's, in the step that committed it

    def _in_completion(self, tokens: Tensor) -> Tensor:
        stop_ids = torch.tensor(self.special.stops, dtype=torch.long, device=tokens.device)
        return through_first_stop(is_stop(tokens, stop_ids)) & self.in_canvas

    def cut(self, tokens: Tensor) -> list[list[int]]:
        """Each of (n, canvas) sequences through its first stop token."""
        lengths = self._in_completion(tokens).sum(dim=1).tolist()
        return [row[:length] for row, length in zip(tokens.tolist(), lengths, strict=True)]

    @property
    def in_canvas(self) -> Tensor:
        return torch.arange(self.tokens.shape[1], device=self.tokens.device) < self.max_completion_length

    @cached_property
    def completion_mask(self) -> Tensor:
        return self._in_completion(self.tokens)

    @cached_property
    def completion_ids(self) -> list[list[int]]:
        """One sequence of ids for each prompt, through its first stop token."""
        return self.cut(self.tokens)

    @property
    def committed_before(self) -> Tensor:
        """How many tokens each rollout had committed when each step began, and at the end: (rows, steps + 1)."""
        steps = self.entropy.shape[1]
        slots = torch.where((self.commit_step >= 0) & (self.commit_step < steps), self.commit_step + 1, steps + 1)
        counts = slots.new_zeros((len(slots), steps + 2)).scatter_add_(1, slots, torch.ones_like(slots))
        return counts.cumsum(dim=1)[:, : steps + 1]

    def state(self, rows: Tensor, steps: Tensor) -> Tensor:
        """x_s, the canvas that the model saw, for n pairs of a row and a step: (n, canvas)."""
        return self.tokens[rows].masked_fill(self.commit_step[rows] >= steps[:, None], self.special.mask)

    def predicted(self, rows: Tensor, steps: Tensor) -> Tensor:
        """The masked positions that those steps predicted, and none for a step after the rollout's end: (n, canvas)."""
        last = self.entropy.shape[1] - 1
        return ~self.entropy[rows, steps.clamp(max=last)].isnan() & (steps < self.steps[rows])[:, None]

    def prediction(self, rows: Tensor, steps: Tensor) -> Tensor:
        """x̂₀(s): (n, canvas). The rollout's own tokens stand where a step predicted none, as after its end."""
        guesses = self.predictions[rows, steps.clamp(max=self.entropy.shape[1] - 1)].long()
        return self.fill(rows, steps, guesses)

    def fill(self, rows: Tensor, steps: Tensor, guesses: Tensor) -> Tensor:
        """`guesses` at the positions that those steps predicted, and the rollout's own tokens elsewhere."""
        unseen = (self.commit_step[rows] >= steps[:, None]) & ~self.completion_mask[rows]
        own = self.tokens[rows].masked_fill(unseen, self.special.end_of_text)
        return torch.where(self.predicted(rows, steps), guesses, own)

    def step_predictions(self, row: int) -> list[list[int]]:
        """One rollout's x̂₀(s) at every step, each through its own first stop token."""
        steps = torch.arange(self.planned_steps or int(self.steps[row]), device=self.tokens.device)
        return self.cut(self.prediction(torch.full_like(steps, row), steps))
