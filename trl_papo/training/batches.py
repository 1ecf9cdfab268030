"""A finished cycle, as micro-batches for the loss and as tensors for a checkpoint."""

from dataclasses import dataclass
from typing import NotRequired, TypedDict

from torch import Tensor

from trl_papo.models.policy import Policy, States
from trl_papo.sampling import Sampler


class MicroBatch(TypedDict):
    """All but the first two keys are those that TRL's loss reads."""

    policy: Policy
    states: States
    prompt_ids: Tensor
    prompt_mask: Tensor
    completion_ids: Tensor
    completion_mask: Tensor  # M
    advantages: Tensor
    num_items_in_batch: Tensor
    old_per_token_logps: NotRequired[Tensor]
    ref_per_token_logps: NotRequired[Tensor]


@dataclass(frozen=True)
class Cycle:
    """A process's states in the order in which they are trained on: every rollout once, μ times over."""

    sampler: Sampler  # its temperature, guidance and blocks are the update's too
    states: States
    advantages: Tensor  # (states,)
    scored_tokens: Tensor  # (states,): the size of M over all processes, in that state's iteration
    old_log_probs: Tensor | None = None  # (states, canvas)
    reference_log_probs: Tensor | None = None

    def micro_batch(self, index: int, size: int) -> MicroBatch:
        part = slice(index * size, (index + 1) * size)
        states = self.states.rows(part)
        batch = MicroBatch(
            policy=self.sampler.policy,
            states=states,
            prompt_ids=states.prompt_ids,
            prompt_mask=states.prompt_mask.long(),
            completion_ids=states.targets,
            completion_mask=states.scored.long(),
            advantages=self.advantages[part],
            num_items_in_batch=self.scored_tokens[part.start],
        )
        if self.old_log_probs is not None:
            batch["old_per_token_logps"] = self.old_log_probs[part]
        if self.reference_log_probs is not None:
            batch["ref_per_token_logps"] = self.reference_log_probs[part]
        return batch

    def tensors(self) -> dict[str, Tensor]:
        """Under the names that a checkpoint stores."""
        own = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return own | {f"states.{name}": value for name, value in self.states.tensors().items()}

    @classmethod
    def restored(cls, sampler: Sampler, tensors: dict[str, Tensor], synthetic: bool) -> "Cycle":
        states = {name.removeprefix("states."): value for name, value in tensors.items() if "." in name}
        rest = {name: value for name, value in tensors.items() if "." not in name}
        return cls(sampler, States(**states, synthetic=synthetic), **rest)
