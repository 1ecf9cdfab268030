"""What a checkpoint holds of the rollout cycle in hand, so that a run can continue between two of its updates."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file

from trl_papo.models.policy import States
from trl_papo.sampling import Sampler, SamplingConfig
from trl_papo.training.cycle import Cycle
from trl_papo.training.processes import gathered

_REFERENCE_FILE = "papo_reference.safetensors"
_CYCLE_SETTINGS = (
    "steps_per_generation",
    "num_generations",
    "num_iterations",
    "max_completion_length",
    "shuffle_dataset",
    "algorithm",
    "sync_ref_model",
)


class CycleCheckpoints:
    """A mixin for `PAPOTrainer`, in front of `SafeCheckpoints`."""

    args: Any
    accelerator: Any
    model: Any
    ref_model: Any
    _cycle: Cycle | None
    _data_digest: str | None
    _epoch = 0
    _epoch_start = 0  # the micro-step at which it began
    _resumed: dict[str, Any]
    _sampler: Sampler
    _step: int

    def _resume_layout(self) -> dict[str, Any]:
        own = {name: getattr(self.args, name) for name in _CYCLE_SETTINGS}
        own |= {"reference_policy": self.args.beta != 0, "training_prompts": self._data_digest}
        return super()._resume_layout() | own  # type: ignore[misc]

    def _cycle_file(self, folder: Path) -> Path:
        return folder / f"papo_cycle_{self.accelerator.process_index}.safetensors"

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        """The epoch, and the micro-steps to skip in it. `Trainer` cannot tell how often a stream has started over."""
        place = super()._init_training_state(*args, **kwargs)  # type: ignore[misc]
        if self._resumed and self._data_digest is None and not self.args.ignore_data_skip:
            return self._resumed["epoch"], self._resumed["micro_steps_in_epoch"]
        return place

    def _run_epoch(self, **kwargs: Any) -> None:
        self._epoch, self._epoch_start = kwargs["epoch"], self._step
        if self._epoch == kwargs["epochs_trained"]:
            self._epoch_start -= kwargs["steps_trained_in_current_epoch"]
        super()._run_epoch(**kwargs)  # type: ignore[misc]

    def _save_progress(self, folder: Path, held_back: Callable[..., Any]) -> dict[str, Any]:
        save = held_back(save_file)
        progress: dict[str, Any] = {"micro_steps": self._step, "cycle": None}
        progress |= {"epoch": self._epoch, "micro_steps_in_epoch": self._step - self._epoch_start}
        if self._cycle is not None and self._step % (self.args.steps_per_generation * self.args.num_iterations):
            tensors = {name: value for name, value in vars(self._cycle).items() if isinstance(value, torch.Tensor)}
            tensors |= {f"states.{name}": value for name, value in self._cycle.states.tensors().items()}
            save({name: value.contiguous() for name, value in tensors.items()}, self._cycle_file(folder))
            progress["cycle"] = {"synthetic": self._cycle.states.synthetic, "sampling": vars(self._sampler.config)}
        if self.args.sync_ref_model:  # it has moved since the start, and cannot be rebuilt
            with gathered(self.ref_model, self.accelerator):
                if self.args.should_save:
                    weights = self.accelerator.unwrap_model(self.ref_model).named_parameters()
                    save({name: weight.detach().cpu() for name, weight in weights}, folder / _REFERENCE_FILE)
        return progress

    def _load_progress(self, folder: Path | None, manifest: dict[str, Any]) -> None:
        self._step, self._cycle = 0, None
        if folder is None:
            return
        if self.args.sync_ref_model:
            self._load_reference(load_file(folder / _REFERENCE_FILE))
        if self.args.ignore_data_skip:
            self.accelerator.print("ignore_data_skip is set: resuming with a new rollout cycle on the first prompts.")
            return
        self._step = manifest["micro_steps"]
        if (saved := manifest["cycle"]) is not None:
            stored = load_file(self._cycle_file(folder))
            tensors = {name: value.to(self.accelerator.device, copy=True) for name, value in stored.items()}
            states = {name.removeprefix("states."): tensors.pop(name) for name in list(tensors) if "." in name}
            self._cycle = Cycle(
                States(**states, synthetic=saved["synthetic"]),
                tensors["advantages"],
                tensors["scored_tokens"],
                tensors.get("old_log_probs"),
                tensors.get("reference_log_probs"),
            )
            self._sampler = Sampler(self.model, SamplingConfig(**saved["sampling"]))

    def _load_reference(self, saved: dict[str, torch.Tensor]) -> None:
        with torch.no_grad():
            for name, weight in self.accelerator.unwrap_model(self.ref_model).named_parameters():
                if hasattr(weight, "ds_id"):
                    import deepspeed

                    with deepspeed.zero.GatheredParameters([weight], modifier_rank=0):
                        weight.copy_(saved[name])
                else:
                    weight.copy_(saved[name])
