"""How a run takes up a checkpoint. `Trainer` resumes under any settings, and forgets a best checkpoint that moved."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from transformers import TrainerState, TrainingArguments

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.restoring import changes_of_meaning
from trl_papo.runs.checkpoints import read_manifest
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.settings import changes
from trl_papo.runs.storage import JsonObject

_IN_THE_OPTIMIZER = ("weight_decay", "adam_beta1", "adam_beta2", "adam_epsilon")  # its saved state brings them back
_SAME_OPTIMIZER = {"adamw_torch", "adamw_torch_fused"}


def layout_of(model: nn.Module, args: TrainingArguments, zero_stage: int | None) -> JsonObject:
    """Return the settings that decide which data each update sees. A checkpoint continues only under the same."""
    names = ("per_device_train_batch_size", "gradient_accumulation_steps", "seed", "data_seed")
    trained = (getattr(weight, "ds_numel", weight.numel()) for weight in model.parameters() if weight.requires_grad)
    return {
        "num_processes": args.world_size,
        "zero_stage": zero_stage,
        **{name: getattr(args, name) for name in names},
        "trainable_parameters": sum(trained),
    }


def resumable(
    checkpoint: str, model: nn.Module, args: TrainingArguments, settings: JsonObject, layout: JsonObject
) -> JsonObject:
    """Return the checkpoint's manifest, if a run with these settings and this layout can go on from it."""
    if not os.path.isdir(checkpoint):
        raise PapoError(f"resume_from_checkpoint={checkpoint!r} is not a folder. Name a checkpoint, or say true.")
    manifest = read_manifest(checkpoint)
    way_out = f"To start a new run from its weights, pass {checkpoint} as the model, with another output_dir."
    if manifest["save_only_model"]:
        raise PapoError(
            f"{checkpoint} has no optimizer state, because of save_only_model or resumable_checkpoints. {way_out}"
        )

    def refuse(name: str, saved: object, own: object, reason: str) -> None:
        raise PapoError(
            f"{checkpoint} was saved with {name}={saved!r}, and this run has {own!r}: {reason}. Restore the "
            f"setting. {way_out}"
        )

    for change in changes_of_meaning(model, checkpoint):
        refuse(*change, "the saved weights would mean something else")
    # A checkpoint of release 425b67a holds few settings, and its run's records have the rest.
    saved = manifest.get("settings") or RunMemory.of(checkpoint).settings
    saved |= {"learning_rate": manifest["learning_rate"], "model_name_or_path": manifest["model"]}
    changed = changes(RunFolder.around(checkpoint).move.settings(saved), settings)
    fixed = {name: (value, layout.get(name)) for name, value in manifest["layout"].items()}
    if (optimizers := changed.get("optim")) and set(optimizers) != _SAME_OPTIMIZER:
        fixed["optim"] = optimizers
    for name, (before, now) in fixed.items():
        if before != now:
            refuse(name, before, now, "it would not go on with the same data and optimizer state")
    _take_changes(changed, checkpoint, args)
    return manifest


def _take_changes(changed: dict[str, tuple[object, object]], checkpoint: str, args: TrainingArguments) -> None:
    notes = []
    for name, (saved, own) in changed.items():
        if name in _IN_THE_OPTIMIZER:
            setattr(args, name, saved)
            notes.append(f"{name} stays {saved!r} and not {own!r}, since the optimizer's state holds it")
        elif name == "training_rows":
            notes.append("the training rows have changed")
        else:
            notes.append(f"{name} was {saved!r:.200} and is now {own!r:.200}")
        if name == "model_name_or_path":
            notes[-1] += ", which must hold the same weights, since frozen ones and the KL reference are read there"
    if notes:
        warnings.warn(f"Resuming {checkpoint} with other settings: {'; '.join(notes)}.", stacklevel=2)


def _is_not_about_the_best(record: logging.LogRecord) -> bool:
    return "recorded in the resumed state does not exist" not in record.getMessage()


@contextmanager
def silent_about_the_best() -> Iterator[None]:
    """Keep `Trainer` from reporting as lost a best checkpoint that `find_best` will look for."""
    (logger := logging.getLogger("transformers.trainer")).addFilter(_is_not_about_the_best)
    try:
        yield
    finally:
        logger.removeFilter(_is_not_about_the_best)


def find_best(state: TrainerState, checkpoint: str) -> None:
    """Point `state` at the best checkpoint that `checkpoint` knew of, wherever the run has moved since."""
    if best := json.loads(Path(checkpoint, STATE_FILE).read_bytes())["best_model_checkpoint"]:
        places = (Path(checkpoint).parent / Path(best).name, RunFolder.around(checkpoint).move.found(best))
        state.best_model_checkpoint = next((str(each) for each in places if os.path.isdir(each)), None)
        if state.best_model_checkpoint is None:
            state.best_metric = state.best_global_step = None
            warnings.warn(f"The best checkpoint, {best}, is gone; the best is chosen anew from here.", stacklevel=2)


def missed_evaluation(state: TrainerState, args: TrainingArguments) -> bool:
    """Say whether an evaluation was due at the resumed update and is not in the log, as after SIGTERM."""
    step = state.global_step
    if args.eval_strategy == "steps":
        is_due = step % state.eval_steps == 0 and step >= args.eval_delay
    else:
        is_due = args.eval_strategy == "epoch" and state.epoch % 1 == 0 and state.epoch >= args.eval_delay
    logged = (key for line in state.log_history if line["step"] == step for key in line)
    return is_due and not any(key.startswith("eval_") for key in logged)


def has_evaluated_start(state: TrainerState) -> bool:
    """Say whether a run that has updates left has logged an evaluation of its starting model."""
    logged = (key for line in state.log_history if line["step"] == 0 for key in line)
    return 0 < state.global_step < state.max_steps and any(key.startswith("eval_") for key in logged)


def change_rate(optimizer: Optimizer, schedule: LRScheduler, saved: float, rate: float, checkpoint: str) -> None:
    """Scale a loaded optimizer and schedule from the saved learning rate, which both bring back, to this run's."""
    if not saved or not hasattr(schedule, "base_lrs"):
        raise PapoError(f"{checkpoint} has learning_rate={saved}, which this schedule cannot change. Restore it.")
    for group in optimizer.param_groups:
        group.update({key: group[key] * rate / saved for key in ("lr", "initial_lr") if key in group})
    for name in ("base_lrs", "_last_lr"):
        setattr(schedule, name, [value * rate / saved for value in getattr(schedule, name)])
