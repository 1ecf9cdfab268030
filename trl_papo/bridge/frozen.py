"""The old and the reference policy, which score states but are not trained."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from accelerate import Accelerator
from safetensors.torch import load_file
from torch import Tensor, nn
from trl import GRPOConfig

from trl_papo.bridge.zero import gathered, load_weights
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.checkpoints.restoring import check_accounted
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.runs.storage import JsonObject
from trl_papo.sampling.sampler import inference
from trl_papo.training.batches import Cycle
from trl_papo.training.processes import Processes
from trl_papo.training.reference import StartingWeights, check_first_kl

_REFERENCE_FILE = "papo_reference.safetensors"


@dataclass(frozen=True)
class FrozenPolicies:
    """The old policy is the model as it is now. The reference is a copy, or an adapter's starting weights."""

    model: Model
    copy: nn.Module | None
    start: StartingWeights | None
    accelerator: Accelerator
    args: GRPOConfig

    @property
    def _uncompiled(self) -> Model:
        return getattr(self.model, "_orig_mod", self.model)

    def old(self, policy: Policy, states: States) -> Tensor:
        """Return the log-probabilities of the states' targets under the model as it is now."""
        return self._log_probs(self.model, policy, states)

    def reference(self, policy: Policy, states: States) -> Tensor:
        """Return the log-probabilities of the states' targets under the KL reference."""
        if self.copy is not None:
            return self._log_probs(self.accelerator.unwrap_model(self.copy), policy, states)
        with ExitStack() as stack:
            if self.start is not None:
                stack.enter_context(self.start.applied(self._uncompiled))
            return self.old(policy, states)

    def _log_probs(self, model: Model, policy: Policy, states: States) -> Tensor:
        size = self.args.per_device_train_batch_size if self.model.training else self.args.per_device_eval_batch_size
        with inference(model), self.accelerator.autocast():
            return policy.on(base_of(model)).frozen_log_probs(states, size)

    def check_start(self, cycle: Cycle, processes: Processes) -> None:
        """Stop the run if the model and its KL reference differ before any update."""
        if cycle.reference_log_probs is None:
            return
        # Both get a batch of one shape, because in 16 bits the shape changes the rounding.
        states = cycle.states.rows(cycle.states.scored.sum(dim=1).argsort(descending=True)[:2])
        current, reference = self.old(cycle.policy, states), self.reference(cycle.policy, states)
        with processes.failing_together():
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
