"""What a checkpoint holds of the rollout cycle in hand. TRL would roll out afresh, and start its data over."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from safetensors.torch import load_file
from trl import GRPOConfig

from trl_papo.algorithms import Algorithm
from trl_papo.models.adapters import Model
from trl_papo.runs.origin import Origin
from trl_papo.runs.storage import JsonObject
from trl_papo.sampling import Sampler
from trl_papo.sampling.config import RolloutConfig
from trl_papo.training.batches import Cycle
from trl_papo.training.processes import Processes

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


def cycle_layout(args: GRPOConfig, origin: Origin) -> JsonObject:
    """Return the settings that decide which rollouts each update sees."""
    own = {name: getattr(args, name) for name in _CYCLE_SETTINGS}
    own |= {"reference_policy": args.beta != 0}
    own |= {name: origin.settings.get(name) for name in ("training_prompts", "training_pictures")}
    own["algorithm"] = re.split("[.:]", args.algorithm)[-1]  # a user's own may be named by another path
    return own


@dataclass(frozen=True)
class Epoch:
    """The pass over the data that is in hand."""

    number: int = 0
    start: int = 0  # the micro-step at which it began

    def micro_steps_to_update(self, micro_step: int, accumulated: int) -> int:
        """Count them with the one in hand. `Trainer` counts from the start of an epoch, which ends with a cycle."""
        return accumulated - (micro_step - self.start) % accumulated


@dataclass(frozen=True)
class CycleFiles:
    """Keeps one process's place in the data, and its unfinished cycle, in a checkpoint's folder."""

    folder: Path
    args: GRPOConfig
    processes: Processes

    @property
    def _file(self) -> Path:
        return self.folder / f"papo_cycle_{self.processes.index}.safetensors"

    def save(self, cycle: Cycle | None, epoch: Epoch, micro_step: int, write: Callable[..., None]) -> JsonObject:
        """Write the cycle if updates on it remain, and return entries for the manifest."""
        progress: JsonObject = {"micro_steps": micro_step, "cycle": None}
        progress |= {"epoch": epoch.number, "micro_steps_in_epoch": micro_step - epoch.start}
        if cycle is not None and micro_step % (self.args.steps_per_generation * self.args.num_iterations):
            write({name: value.contiguous() for name, value in cycle.tensors().items()}, self._file)
            progress["cycle"] = {"synthetic": cycle.states.synthetic, "sampling": vars(cycle.sampler.config)}
            progress["cycle"]["states_per_update"] = cycle.per_update
        is_newer = cycle is not None and (cycle.advantages.dim() > 1 or cycle.experts)
        if is_newer or self.args.editing_threshold is not None:
            progress["format_version"] = 2  # a reader of version 1 knows no edits, tokens' advantages or experts
        return progress

    def load(self, manifest: JsonObject, model: Model, algorithm: Algorithm) -> Cycle | None:
        """Return the cycle that was in hand, or None if the checkpoint fell between two."""
        if (saved := manifest["cycle"]) is None:
            return None
        tensors = {name: value.to(self.processes.device, copy=True) for name, value in load_file(self._file).items()}
        sampler = Sampler(model, RolloutConfig(**saved["sampling"]))
        per_update = saved.get("states_per_update", 1)
        return Cycle.restored(sampler, algorithm.policy(sampler), tensors, saved["synthetic"], per_update)
