"""What a checkpoint holds of the rollout cycle in hand, so that a run can continue between two of its updates."""

from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from transformers import TrainerCallback

from trl_papo.errors import PapoError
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


class EpochCount(TrainerCallback):
    begun = 0

    def on_epoch_begin(self, *_: Any, **__: Any) -> None:
        self.begun += 1


class CycleCheckpoints:
    """A mixin for `PAPOTrainer`, in front of `SafeCheckpoints`."""

    args: Any
    accelerator: Any
    model: Any
    ref_model: Any
    _cycle: Cycle | None
    _data_digest: str | None
    _epochs: EpochCount
    _sampler: Sampler
    _step: int

    def _resume_layout(self) -> dict[str, Any]:
        own = {name: getattr(self.args, name) for name in _CYCLE_SETTINGS}
        own |= {"reference_policy": self.args.beta != 0, "training_prompts": self._data_digest}
        return super()._resume_layout() | own  # type: ignore[misc]

    def _cycle_file(self, folder: Path) -> Path:
        return folder / f"papo_cycle_{self.accelerator.process_index}.safetensors"

    def _save_progress(self, folder: Path) -> dict[str, Any]:
        progress: dict[str, Any] = {"micro_steps": self._step, "cycle": None}
        progress["stream_restarted"] = self._data_digest is None and self._epochs.begun > 1
        if self._cycle is not None and self._step % (self.args.steps_per_generation * self.args.num_iterations):
            tensors = {name: value for name, value in vars(self._cycle).items() if isinstance(value, torch.Tensor)}
            tensors |= {f"states.{name}": value for name, value in self._cycle.states.tensors().items()}
            save_file({name: value.contiguous() for name, value in tensors.items()}, self._cycle_file(folder))
            progress["cycle"] = {"synthetic": self._cycle.states.synthetic, "sampling": vars(self._sampler.config)}
        if self.args.sync_ref_model:  # it has moved since the start, and cannot be rebuilt
            with gathered(self.ref_model, self.accelerator):
                if self.args.should_save:
                    weights = self.accelerator.unwrap_model(self.ref_model).named_parameters()
                    save_file({name: weight.detach().cpu() for name, weight in weights}, folder / _REFERENCE_FILE)
        return progress

    def _load_progress(self, folder: Path | None, manifest: dict[str, Any]) -> None:
        self._step, self._cycle, self._epochs.begun = 0, None, 0
        if folder is None:
            return
        if self.args.sync_ref_model:
            self._load_reference(load_file(folder / _REFERENCE_FILE))
        if self.args.ignore_data_skip:
            self.accelerator.print("ignore_data_skip is set: resuming with a new rollout cycle on the first prompts.")
            return
        if manifest["stream_restarted"]:
            raise PapoError(
                f"{folder} was saved after the streamed data set had started over, so its place in the stream is not "
                "known. Set ignore_data_skip to resume from the stream's start."
            )
        self._step = manifest["micro_steps"]
        if (saved := manifest["cycle"]) is not None:
            tensors = load_file(self._cycle_file(folder), device=str(self.accelerator.device).removesuffix(":0"))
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
