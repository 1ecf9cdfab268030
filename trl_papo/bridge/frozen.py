"""The old and the reference policy, which score states but are not trained."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from accelerate import Accelerator
from safetensors.torch import load_file
from torch import Tensor, nn
from transformers import PreTrainedModel
from trl import GRPOConfig

from trl_papo.bridge.zero import gathered, load_weights
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.checkpoints.restoring import check_accounted
from trl_papo.models.layers.experts import has_experts
from trl_papo.models.scoring.policy import Policy, States, has_dropout
from trl_papo.runs.storage import JsonObject
from trl_papo.sampling.sampler import inference
from trl_papo.training.batches import Cycle, MicroBatch
from trl_papo.training.cycle import with_frozen_policies
from trl_papo.training.processes import Processes
from trl_papo.training.reference import StartingWeights, check_first_kl
from trl_papo.training.same_experts import with_same_experts

_REFERENCE_FILE = "papo_reference.safetensors"


@dataclass(frozen=True)
class FrozenPolicies:
    """The old policy is the model as it is now. The reference is a copy, or an adapter's starting weights.

    Every process must make the same calls, each on states of its own.
    """

    model: Model
    copy: nn.Module | None
    start: StartingWeights | None
    accelerator: Accelerator
    args: GRPOConfig
    processes: Processes
    batch_size: int  # the rows of one pass

    @property
    def _uncompiled(self) -> Model:
        return getattr(self.model, "_orig_mod", self.model)

    @property
    def _experts_may_flip(self) -> bool:
        """Under dropout the update lays its passes out in another way, and differs from the old policy in any case."""
        is_narrow = self.args.bf16 or self.args.fp16 or base_of(self.model).dtype.itemsize < 4
        return is_narrow and has_experts(self.model) and not has_dropout(self.model)

    def score(self, cycle: Cycle, passes: Iterable[MicroBatch], old: bool, reference: bool) -> Cycle:
        """Add the log-probabilities of the policies that are asked for. `passes` are those of the updates."""
        if not (self._experts_may_flip and (old or reference)):
            of_old, of_reference = partial(self.old, cycle.policy), partial(self.reference, cycle.policy)
            return with_frozen_policies(cycle, of_old if old else None, of_reference if reference else None)

        def scores(is_reference: bool, work: list[tuple[Policy, States]]) -> list[Tensor]:
            with self._running(is_reference) as model:
                return [policy.on(model).log_probs(states)[0] for policy, states in work]

        places = [batch["places"] for batch in passes]
        return with_same_experts(
            cycle, places, partial(scores, False), partial(scores, True) if reference else None, old
        )

    def old(self, policy: Policy, states: States) -> Tensor:
        """Return the log-probabilities of the states' targets under the model as it is now."""
        with self._running(is_reference=False) as model:
            return policy.on(model).frozen_log_probs(states, self.batch_size)

    def reference(self, policy: Policy, states: States) -> Tensor:
        """Return the log-probabilities of the states' targets under the KL reference."""
        with self._running(is_reference=True) as model:
            return policy.on(model).frozen_log_probs(states, self.batch_size)

    @contextmanager
    def _running(self, is_reference: bool) -> Iterator[PreTrainedModel]:
        model = self.accelerator.unwrap_model(self.copy) if is_reference and self.copy is not None else self.model
        with ExitStack() as stack:
            stack.enter_context(self.processes.failing_together())
            if is_reference and self.start is not None:
                stack.enter_context(self.start.applied(self._uncompiled))
            stack.enter_context(inference(model))
            stack.enter_context(self.accelerator.autocast())
            yield base_of(model)

    def check_start(self, cycle: Cycle) -> None:
        """Stop the run if the model and its KL reference differ before any update."""
        if cycle.reference_log_probs is None:
            return
        # Both get a batch of one shape, because in 16 bits the shape changes the rounding.
        states = cycle.states.rows(cycle.states.scored.sum(dim=1).argsort(descending=True)[:2])
        current, reference = self.old(cycle.policy, states), self.reference(cycle.policy, states)
        with self.processes.failing_together():
            check_first_kl(current, reference, states.scored)

    def save(self, folder: Path, write: Callable[..., None]) -> JsonObject:
        """Write what a resumed run could not rebuild of the reference, and return entries for the manifest."""
        if self.args.sync_ref_model:  # it has moved since the start
            with gathered(self.copy, self.accelerator):
                if self.args.should_save:
                    weights = self.accelerator.unwrap_model(self.copy).named_parameters()
                    write({name: weight.detach().cpu() for name, weight in weights}, folder / _REFERENCE_FILE)
            return {}
        if self.start is None:
            return {}
        if (start := self.start.weights) is not None and self.args.should_save:  # a script may not make it again
            write({name: weight.cpu().contiguous() for name, weight in start.items()}, folder / _REFERENCE_FILE)
        return {"reference": "base" if start is None else "saved"}

    def load(self, folder: Path, manifest: JsonObject) -> None:
        """Make the reference the one that the checkpoint's run had."""
        if self.start is not None:
            self._load_start(self.start, folder, manifest.get("reference"))
        if self.args.sync_ref_model:
            reference, saved = self.accelerator.unwrap_model(self.copy), load_file(folder / _REFERENCE_FILE)
            check_accounted(saved, dict(reference.named_parameters()), folder / _REFERENCE_FILE)
            load_weights(reference, saved)

    def _load_start(self, start: StartingWeights, folder: Path, kind: str | None) -> None:
        trained = [name for name, weight in self._uncompiled.named_parameters() if weight.requires_grad]
        if kind == "saved":
            start.weights = load_file(folder / _REFERENCE_FILE)
            check_accounted(start.weights, trained, folder / _REFERENCE_FILE)
        elif kind == "base":
            start.weights = None
        elif start.weights is not None and (earlier := folder / "ref" / "adapter_model.safetensors").exists():
            saved = load_file(earlier)  # a stored checkpoint may hold TRL's copy of the adapter, under PEFT's names
            names = {name: name.replace(".default", "") for name in trained}
            # TRL copied only LoRA's own matrices, so any other weight is still as the starting adapter has it.
            check_accounted(saved, [key for key in names.values() if key in saved or ".lora_" in key], earlier)
            start.weights = {name: saved.get(names[name], own) for name, own in start.weights.items()}
