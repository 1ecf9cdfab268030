"""A finished cycle, as micro-batches for the loss and as tensors for a checkpoint."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NotRequired, TypedDict

import torch
from torch import Tensor

from trl_papo.algorithms import Update
from trl_papo.models.layers.experts import SameExperts
from trl_papo.models.scoring.packing import own_blocks
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.sampling import Sampler
from trl_papo.training.processes import Processes

_BLOCKS_A_PASS = 16  # that a block model's states add to a rollout's row, and no more than its canvas has


class MicroBatch(TypedDict):
    """Some states of some rollouts, a rollout's together. From `prompt_ids` on, the keys are those of TRL's loss."""

    cycle: "Cycle"
    places: Tensor  # (rollouts, states of each): where they are in the cycle
    policy: Policy
    states: States  # what the model scores: M, less the states that are skipped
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
    """A process's states in the order in which they are trained on: K of every rollout, μ times over."""

    sampler: Sampler
    policy: Policy  # the one that is trained, with the rollouts' guidance and blocks
    states: States
    advantages: Tensor  # (states,) or (states, canvas)
    scored_tokens: Tensor  # (states,): the size of M over all processes, in that state's iteration
    old_log_probs: Tensor | None = None  # (states, canvas)
    reference_log_probs: Tensor | None = None
    per_update: int = 1  # K
    lengths: Tensor | None = None  # (states,): of each one's rollout. Only a method's own loss reads these two
    mean_length: Tensor | None = None
    needed: Tensor | None = None  # (states,): the others have no advantage, and no policy runs on them. None is all
    on_policy: int = 0  # the first states, which are trained on before any weight changes. They need no old policy
    experts: dict[int, dict[int, Tensor]] = field(default_factory=dict)  # of `SameExperts`, by each pass's first state

    def micro_batch(self, index: int, size: int) -> MicroBatch:
        """All K states of `size` rollouts."""
        count = size * self.per_update
        places = torch.arange(index * count, (index + 1) * count, device=self.advantages.device)
        return self.batch_at(places.view(size, -1))

    def passes(self, batch: MicroBatch, processes: Processes, coupled: bool = False) -> Iterator[MicroBatch]:
        """The batch in parts whose memory does not depend on K. Every process gets as many, and at least one.

        Where the loss has `coupled` a rollout's states, the batch stays whole.
        """
        if self.per_update == 1 or coupled:
            yield batch
            return
        states, policy, room = batch["states"], self.policy, 1
        costs = states.scored.any(dim=1).view(batch["places"].shape).long()
        if policy.packs:
            costs *= own_blocks(states, policy.family, policy.block_length, self.per_update)
            room = min(_BLOCKS_A_PASS, states.canvas.shape[1] // policy.block_length)
        slots, used = list[int](), 0
        for slot, cost in enumerate(processes.gather(costs.amax(dim=0, keepdim=True)).amax(dim=0).tolist()):
            if cost and slots and used + cost > room:
                yield self.batch_at(batch["places"][:, slots])
                slots, used = [], 0
            slots, used = [*slots, slot] if cost else slots, used + cost
        yield self.batch_at(batch["places"][:, slots or [0]])

    def all_passes(self, size: int, processes: Processes, coupled: bool) -> Iterator[MicroBatch]:
        """Give every pass of every update, where a micro-batch has `size` rollouts."""
        for index in range(len(self.advantages) // (size * self.per_update)):
            yield from self.passes(self.micro_batch(index, size), processes, coupled)

    def batch_at(self, places: Tensor) -> MicroBatch:
        part = places.flatten()
        states, advantages = self.states.rows(part), self.advantages[part]
        chosen = self.experts.get(int(part[0])) if self.experts else None
        batch = MicroBatch(
            cycle=self,
            places=places,
            policy=self.policy if chosen is None else replace(self.policy, ops=SameExperts(chosen)),
            states=states if self.needed is None else states.only(self.needed[part]),
            prompt_ids=states.prompt_ids,
            prompt_mask=states.prompt_mask.long(),
            completion_ids=states.targets,
            completion_mask=states.scored.long(),
            advantages=advantages if states.weights is None else advantages.view(len(part), -1) * states.weights,
            num_items_in_batch=self.scored_tokens[part[0]] * (places.shape[1] / self.per_update),
        )
        if (old := self._old(places)) is not None:
            batch["old_per_token_logps"] = old[part]
        if self.reference_log_probs is not None:
            batch["ref_per_token_logps"] = self.reference_log_probs[part]
        return batch

    def _old(self, places: Tensor) -> Tensor | None:
        return None if self.on_policy and int(places[0, 0]) < self.on_policy else self.old_log_probs

    def update(self, places: Tensor, current: Tensor, clip_range: tuple[float, float]) -> Update:
        """What a method's own loss is given. A policy that was not run stands at the current one."""
        assert self.lengths is not None and self.mean_length is not None
        current, scored = current.unflatten(0, places.shape), self.states.scored[places]
        old, reference = (
            current.detach() if each is None else each[places] for each in (self._old(places), self.reference_log_probs)
        )
        return Update(
            current=current,
            old=old,
            reference=reference,
            scored=scored,
            weights=scored.float() if self.states.weights is None else self.states.weights[places],
            advantages=self.advantages[places],
            lengths=self.lengths[places[:, 0]],
            mean_length=self.mean_length,
            canvas=self.sampler.config.max_completion_length,
            block_causal=self.sampler.family.block_causal,
            clip_range=clip_range,
        )

    def tensors(self) -> dict[str, Tensor]:
        """Under the names that a checkpoint stores."""
        own = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        for place, layers in self.experts.items():
            own |= {f"experts.{place}.{layer}": chosen for layer, chosen in layers.items()}
        return own | {f"states.{name}": value for name, value in self.states.tensors().items()}

    @classmethod
    def restored(
        cls, sampler: Sampler, policy: Policy, tensors: dict[str, Tensor], synthetic: bool, per_update: int
    ) -> "Cycle":
        states, rest, experts = {}, {}, dict[int, dict[int, Tensor]]()
        for name, value in tensors.items():
            match name.split("."):
                case "states", own:
                    states[own] = value
                case "experts", place, layer:
                    experts.setdefault(int(place), {})[int(layer)] = value
                case _:
                    rest[name] = value
        made = States(**states, synthetic=synthetic)
        return cls(sampler, policy, made, per_update=per_update, on_policy=0, experts=experts, **rest)
