"""What a policy is asked to score."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class States:
    """Masked canvases, and the tokens whose probability is wanted in them. Tensors are (rows, prompt or canvas)."""

    prompt_ids: Tensor
    prompt_mask: Tensor
    canvas: Tensor  # holds mask tokens
    targets: Tensor  # the canvas with no mask in it
    scored: Tensor  # M
    synthetic: bool  # masks lie anywhere, not as a rollout left them
    weights: Tensor | None = None  # of each token in the loss; None is 1
    # Of the step at which a model without masks met the state: (rows, block, hidden size) and (rows,).
    conditioning: Tensor | None = None
    temperatures: Tensor | None = None

    def rows(self, index: Tensor | slice) -> "States":
        return replace(self, **{name: tensor[index] for name, tensor in self.tensors().items()})

    def tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def only(self, wanted: Tensor) -> "States":
        """These states, with nothing to score where (rows,) `wanted` is false."""
        return replace(self, scored=self.scored & wanted[:, None])

    def stub(self) -> "States":
        """The least that a model can be fed and scored on: one token of a prompt, and one of its canvas."""
        ids, yes = self.targets[:1, :1], torch.ones_like(self.scored[:1, :1])
        return States(self.prompt_ids[:1, -1:], yes, ids, ids, yes, synthetic=False)

    def keys(self) -> Tensor:
        """Rows that are equal exactly when the model is fed the same."""
        parts = [self.prompt_ids, self.prompt_mask.long(), self.canvas]
        return torch.cat([*parts, self.targets] if self.synthetic else parts, dim=1)
