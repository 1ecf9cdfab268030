"""The policy of a model that has no mask token, and turns uniformly random tokens into text."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.models.families.family import Family
from trl_papo.models.scoring.policy import Policy, first_of_equal_rows, token_entropy
from trl_papo.models.scoring.states import States


@dataclass(frozen=True)
class UniformPolicy(Policy):
    """Each block that a state scores is fed after the prompt and the earlier blocks of its targets."""

    @property
    def barred(self) -> list[int]:
        return []

    def over_logits(
        self, reduce: Callable[..., tuple[Tensor, ...]], hidden: Tensor, *rest: Tensor
    ) -> tuple[Tensor, ...]:
        return super().over_logits(lambda logits, *more: reduce(self.model.capped(logits), *more), hidden, *rest)

    def log_probs(
        self, states: States, entropy: Literal["logged", "trained"] | None = None
    ) -> tuple[Tensor, Tensor | None]:
        read = states.scored.clone()
        read[0, 0] |= ~read.any()  # every process must make the pass
        heat = self.temperature * (1.0 if states.temperatures is None else states.temperatures[:, None])

        def reduce(logits: Tensor, targets: Tensor, heat: Tensor) -> tuple[Tensor, ...]:
            log_probs = (logits / heat[:, None]).log_softmax(dim=-1)
            spread = (
                [] if entropy is None else [token_entropy(log_probs if entropy == "trained" else log_probs.detach())]
            )
            return log_probs.gather(-1, targets[:, None])[:, 0], *spread

        found = self.over_logits(reduce, self._hidden(states, read), states.targets[read], (read * heat).float()[read])
        spread = [values.new_zeros(read.shape).masked_scatter(read, values) * states.scored for values in found]
        return spread[0], spread[1] if entropy else None

    def _hidden(self, states: States, read: Tensor) -> Tensor:
        size = self.block_length
        read, canvas = (
            pad(each, (0, -each.shape[1] % size)).unflatten(1, (-1, size)) for each in (read, states.canvas)
        )
        rows, blocks = read.any(dim=2).nonzero(as_tuple=True)
        context = states.targets[rows, : int(blocks.max()) * size]
        ids = torch.cat([states.prompt_ids[rows], context], dim=1)
        real = pad(states.prompt_mask[rows].bool(), (0, context.shape[1]), value=True)
        first, place = first_of_equal_rows(torch.cat([ids, real], dim=1))
        prefix = self.model.encode(ids[first], real[first])[0].rows(place)
        starts = states.prompt_mask[rows].sum(dim=1) + blocks * size
        conditioning = None if states.conditioning is None else states.conditioning[rows]
        return self.model.decode(canvas[rows, blocks], prefix, starts, conditioning)[read[rows, blocks]]


def policy_class(family: Family) -> type[Policy]:
    return Policy if family.masks else UniformPolicy
