"""What a checkpoint holds of the rollout cycle in hand, so that a run can continue between two of its updates."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from datasets import Dataset, IterableDataset
from safetensors.torch import load_file

from trl_papo.algorithms import Algorithm
from trl_papo.bridge.order import EpochRepeatSampler
from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.bridge.zero import gathered, load_weights
from trl_papo.models.checkpoints.restoring import check_accounted
from trl_papo.runs.storage import JsonObject
from trl_papo.sampling import Sampler, SamplingConfig
from trl_papo.training.batches import Cycle
from trl_papo.training.lasting import LastingAlgorithm
from trl_papo.training.reference import StartingWeights

_REFERENCE_FILE = "papo_reference.safetensors"
_CYCLE_SETTINGS = (
    "steps_per_generation",
    "num_generations",
    "num_iterations",
    "max_completion_length",
    "shuffle_dataset",
    "algorithm",
    "sync_ref_model",
    "tracerl_value_model",
)


class CycleCheckpoints(RunTrainer):
    """TRL would roll out afresh on resuming, and start its data over."""

    _algorithm: Algorithm
    _lasting: LastingAlgorithm
    _cycle: Cycle | None = None
    _is_untrained = True
    _starting_weights: StartingWeights | None
    _epoch = 0
    _epoch_start = 0  # the micro-step at which it began
    _step: int  # TRL's count of micro-steps

    def _get_train_sampler(self, dataset: Dataset | None = None) -> EpochRepeatSampler:
        rows_a_step = self.args.generation_batch_size
        return EpochRepeatSampler(super()._get_train_sampler(dataset), self.args, lambda: self._step * rows_a_step)

    def _resume_layout(self) -> JsonObject:
        own = {name: getattr(self.args, name) for name in _CYCLE_SETTINGS}
        own |= {"reference_policy": self.args.beta != 0}
        own |= {name: self.origin.settings.get(name) for name in ("training_prompts", "training_pictures")}
        own["algorithm"] = re.split("[.:]", self.args.algorithm)[-1]  # a user's own may be named by another path
        return super()._resume_layout() | own

    def _cycle_file(self, folder: Path) -> Path:
        return folder / f"papo_cycle_{self.accelerator.process_index}.safetensors"

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        """The epoch, and the micro-steps to skip in it. `Trainer` cannot tell how often a stream has started over."""
        place = super()._init_training_state(*args, **kwargs)
        if self._resumed and isinstance(self.train_dataset, IterableDataset) and not self.args.ignore_data_skip:
            return self._resumed["epoch"], self._resumed["micro_steps_in_epoch"]
        return place

    def _run_epoch(self, **kwargs: Any) -> None:
        self._epoch, self._epoch_start = kwargs["epoch"], self._step
        if self._epoch == kwargs["epochs_trained"]:
            self._epoch_start -= kwargs["steps_trained_in_current_epoch"]
        super()._run_epoch(**kwargs)

    def _micro_steps_to_update(self) -> int:
        """Including the one in hand. `Trainer` counts them from the start of an epoch, which ends with a cycle."""
        accumulated = self.args.gradient_accumulation_steps
        return accumulated - (self._step - self._epoch_start) % accumulated

    def _save_progress(self, folder: Path, save: Callable[..., None]) -> JsonObject:
        progress: JsonObject = {"micro_steps": self._step, "cycle": None}
        progress |= {"epoch": self._epoch, "micro_steps_in_epoch": self._step - self._epoch_start}
        if (cycle := self._cycle) is not None and self._step % (
            self.args.steps_per_generation * self.args.num_iterations
        ):
            save({name: value.contiguous() for name, value in cycle.tensors().items()}, self._cycle_file(folder))
            progress["cycle"] = {"synthetic": cycle.states.synthetic, "sampling": vars(cycle.sampler.config)}
            progress["cycle"]["states_per_update"] = cycle.per_update
        # A reader of version 1 would drop the algorithm's state, or take edits and tokens' advantages for others.
        has_edits = self.args.editing_threshold is not None
        if self._lasting.save(folder, save) or has_edits or (cycle is not None and cycle.advantages.dim() > 1):
            progress["format_version"] = 2
        if self.args.sync_ref_model:  # it has moved since the start, and cannot be rebuilt
            with gathered(self.ref_model, self.accelerator):
                if self.args.should_save:
                    weights = self.accelerator.unwrap_model(self.ref_model).named_parameters()
                    save({name: weight.detach().cpu() for name, weight in weights}, folder / _REFERENCE_FILE)
        elif (start := self._starting_weights) is not None:
            progress["reference"] = "base" if start.weights is None else "saved"
            if start.weights is not None and self.args.should_save:  # a script may not make the same start again
                save(
                    {name: weight.cpu().contiguous() for name, weight in start.weights.items()},
                    folder / _REFERENCE_FILE,
                )
        return progress

    def _load_starting_weights(self, start: StartingWeights, folder: Path, kind: str | None) -> None:
        model: Any = getattr(self.model, "_orig_mod", self.model)
        trained = [name for name, weight in model.named_parameters() if weight.requires_grad]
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

    def _load_progress(self, folder: Path | None, manifest: JsonObject) -> None:
        self._step, self._cycle = 0, None
        if folder is None:
            return
        self._is_untrained = False
        self._lasting.load(folder)
        if self._starting_weights is not None:
            self._load_starting_weights(self._starting_weights, folder, manifest.get("reference"))
        if self.args.sync_ref_model:
            reference, saved = self.accelerator.unwrap_model(self.ref_model), load_file(folder / _REFERENCE_FILE)
            check_accounted(saved, dict(reference.named_parameters()), folder / _REFERENCE_FILE)
            load_weights(reference, saved)
        if self.args.ignore_data_skip:
            self._say("ignore_data_skip is set: resuming with a new rollout cycle on the first prompts.")
            return
        self._step = manifest["micro_steps"]
        if (saved := manifest["cycle"]) is not None:
            stored = load_file(self._cycle_file(folder))
            tensors = {name: value.to(self.accelerator.device, copy=True) for name, value in stored.items()}
            sampler = Sampler(self.model, SamplingConfig(**saved["sampling"]))
            self._cycle = Cycle.restored(
                sampler, self._algorithm.policy(sampler), tensors, saved["synthetic"], saved.get("states_per_update", 1)
            )
