"""How a run takes up a checkpoint: what must be as it was, what may change, and what is loaded."""

import json
import logging
import os
import warnings
from pathlib import Path

from torch import nn

from trl_papo.bridge.saving import WholeCheckpoints
from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.restoring import changes_of_meaning, restore_weights
from trl_papo.runs.checkpoints import last_complete_checkpoint, read_manifest
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.settings import changes
from trl_papo.runs.storage import JsonObject

_IN_THE_OPTIMIZER = ("weight_decay", "adam_beta1", "adam_beta2", "adam_epsilon")  # its saved state brings them back
_SAME_OPTIMIZER = {"adamw_torch", "adamw_torch_fused"}


def _is_not_about_the_best(record: logging.LogRecord) -> bool:
    return "recorded in the resumed state does not exist" not in record.getMessage()


class Continuing(WholeCheckpoints):
    """`Trainer` resumes under any settings, and skips the weights that it does not find by name."""

    _resumed: JsonObject  # the manifest of the checkpoint that this run continues

    def _checkpoint_to_resume(self, asked: str | bool | None) -> Path | None:
        resume = self.args.resume_from_checkpoint if asked is None else asked
        if resume is True and (resume := last_complete_checkpoint(self.args.output_dir)) is None:
            self._say(f"There is no checkpoint in {self.args.output_dir} yet; starting from the beginning.")
        return Path(str(resume)) if resume else None

    def _resumable(self, checkpoint: str) -> JsonObject:
        """Return the checkpoint's manifest, if this run can go on from it."""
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

        for change in changes_of_meaning(self.model, checkpoint):
            refuse(*change, "the saved weights would mean something else")
        # A checkpoint of release 425b67a holds few settings, and its run's records have the rest.
        saved = manifest.get("settings") or RunMemory.of(checkpoint).settings
        saved |= {"learning_rate": manifest["learning_rate"], "model_name_or_path": manifest["model"]}
        changed = changes(RunFolder.around(checkpoint).move.settings(saved), self._settings())
        layout = self._resume_layout()
        fixed = {name: (value, layout.get(name)) for name, value in manifest["layout"].items()}
        if (optimizers := changed.get("optim")) and set(optimizers) != _SAME_OPTIMIZER:
            fixed["optim"] = optimizers
        for name, (before, now) in fixed.items():
            if before != now:
                refuse(name, before, now, "it would not go on with the same data and optimizer state")
        self._warn_of_changes(changed, checkpoint)
        return manifest

    def _warn_of_changes(self, changed: dict[str, tuple[object, object]], checkpoint: str) -> None:
        notes = []
        for name, (saved, own) in changed.items():
            if name in _IN_THE_OPTIMIZER:
                setattr(self.args, name, saved)
                notes.append(f"{name} stays {saved!r} and not {own!r}, since the optimizer's state holds it")
            elif name == "training_rows":
                notes.append("the training rows have changed")
            else:
                notes.append(f"{name} was {saved!r:.200} and is now {own!r:.200}")
            if name == "model_name_or_path":
                notes[-1] += ", which must hold the same weights, since frozen ones and the KL reference are read there"
        if notes:
            warnings.warn(f"Resuming {checkpoint} with other settings: {'; '.join(notes)}.", stacklevel=2)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        with self._processes.failing_together():
            restore_weights(self.model, resume_from_checkpoint)

    def _load_best_model(self) -> None:
        if self.is_deepspeed_enabled:  # it reads its own files, which have the names that the weights have in memory
            super()._load_best_model()
        else:
            self._load_from_checkpoint(self.state.best_model_checkpoint)

    def _init_training_state(
        self, max_steps: int, updates_an_epoch: int, epochs: int, checkpoint: str | None, trial: object
    ) -> tuple[int, int]:
        """`Trainer` stores the best checkpoint's path, and forgets it if the run has moved."""
        (logger := logging.getLogger("transformers.trainer")).addFilter(_is_not_about_the_best)
        try:
            place = super()._init_training_state(max_steps, updates_an_epoch, epochs, checkpoint, trial)
        finally:
            logger.removeFilter(_is_not_about_the_best)
        if checkpoint and (best := json.loads(Path(checkpoint, STATE_FILE).read_bytes())["best_model_checkpoint"]):
            places = (Path(checkpoint).parent / Path(best).name, RunFolder.around(checkpoint).move.found(best))
            self.state.best_model_checkpoint = next((str(each) for each in places if os.path.isdir(each)), None)
            if self.state.best_model_checkpoint is None:
                self.state.best_metric = self.state.best_global_step = None
                warnings.warn(f"The best checkpoint, {best}, is gone; the best is chosen anew from here.", stacklevel=2)
        return place

    def _make_up_evaluation(self, checkpoint: str) -> None:
        """Evaluate the checkpoint if SIGTERM came when that was due, since it may be the best one."""
        state, step = self.state, self.state.global_step
        if self.args.eval_strategy == "steps":
            is_due = step % state.eval_steps == 0 and step >= self.args.eval_delay
        else:
            is_due = self.args.eval_strategy == "epoch" and state.epoch % 1 == 0 and state.epoch >= self.args.eval_delay
        logged = (key for line in state.log_history if line["step"] == step for key in line)
        if is_due and not any(key.startswith("eval_") for key in logged):
            self._load_rng_state(checkpoint)
            self._determine_best_metric(self._evaluate(None, None), None)
            if state.best_global_step == step:
                state.best_model_checkpoint = checkpoint

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """Both bring back the saved learning rate, which would undo a changed `learning_rate` in silence."""
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is None or (saved := self._resumed["learning_rate"]) == (rate := self.args.learning_rate):
            return
        if not saved or not hasattr(self.lr_scheduler, "base_lrs"):
            raise PapoError(f"{checkpoint} has learning_rate={saved}, which this schedule cannot change. Restore it.")
        for group in self.optimizer.param_groups:
            group.update({key: group[key] * rate / saved for key in ("lr", "initial_lr") if key in group})
        for name in ("base_lrs", "_last_lr"):
            setattr(self.lr_scheduler, name, [value * rate / saved for value in getattr(self.lr_scheduler, name)])
