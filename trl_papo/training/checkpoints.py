"""Checkpoints that are whole or absent, for any `Trainer`, and one more of them on SIGTERM."""

import contextlib
import os
import shutil
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from peft import PeftModel
from safetensors import SafetensorError
from transformers import TrainerCallback
from transformers.trainer_utils import rotate_checkpoints

from trl_papo.errors import PapoError
from trl_papo.training.checkpoint_folders import (
    checkpoints_of,
    last_complete_checkpoint,
    read_manifest,
    seal,
    set_aside,
)
from trl_papo.training.processes import check_shared_folder, failing_together, on_any_process

_STAGING = ".saving"
_WRITE_ERRORS = (OSError, RuntimeError, SafetensorError)  # torch reports a full disk as a RuntimeError


class _Termination(TrainerCallback):
    """Turns SIGTERM on any process into a checkpoint, and then a stop, on all of them after the update in hand."""

    def __init__(self, accelerator: Any) -> None:
        self.accelerator, self.signalled, self.stopped = accelerator, False, False

    def handle(self, *_: Any) -> None:
        self.signalled = True

    def on_step_end(self, args: Any, state: Any, control: Any, **__: Any) -> None:
        if on_any_process(self.signalled, self.accelerator):
            self.stopped = control.should_save = control.should_training_stop = True
            control.should_evaluate = False

    def on_epoch_end(self, args: Any, state: Any, control: Any, **__: Any) -> None:
        if self.stopped:  # the epoch has not really ended
            control.should_save = control.should_evaluate = False


class _Writes:
    """Holds back the errors of writes. A save is full of barriers, and a process that left it would strand the rest."""

    def __init__(self) -> None:
        self.errors: list[Exception] = []

    def held_back(self, write: Callable[..., Any]) -> Callable[..., None]:
        def attempt(*args: Any, **kwargs: Any) -> None:
            try:
                if not self.errors:
                    write(*args, **kwargs)
            except _WRITE_ERRORS as error:
                self.errors.append(error)

        return attempt


@contextlib.contextmanager
def _saving(checkpoint: Path) -> Iterator[None]:
    try:
        yield
    except _WRITE_ERRORS as error:
        raise PapoError(
            f"Could not save {checkpoint} ({error}). Is the disk full? Earlier checkpoints are whole: free some space, "
            "then resume with resume_from_checkpoint=true."
        ) from error


class SafeCheckpoints:
    """A mixin for a `Trainer`. A checkpoint is written to a hidden folder, and renamed once every process is done."""

    args: Any
    state: Any
    control: Any
    accelerator: Any
    model: Any
    model_wrapped: Any
    optimizer: Any
    lr_scheduler: Any
    _resumed: dict[str, Any]  # the manifest of the checkpoint that this run continues
    _saved_step: int | None = None

    def _resume_layout(self) -> dict[str, Any]:
        """Settings that decide which data each update sees. A checkpoint continues only under the same."""
        names = ("per_device_train_batch_size", "gradient_accumulation_steps", "seed", "data_seed")
        trained = (
            getattr(weight, "ds_numel", weight.numel()) for weight in self.model.parameters() if weight.requires_grad
        )
        return {
            "num_processes": self.args.world_size,
            "zero_stage": getattr(self.accelerator.state.deepspeed_plugin, "zero_stage", None),
            **{name: getattr(self.args, name) for name in names},
            "trainable_parameters": sum(trained),
        }

    def _save_progress(self, folder: Path, held_back: Callable[..., Any]) -> dict[str, Any]:
        """Write this process's own files, each by `held_back(write)(...)`. Returns more entries for the manifest."""
        return {}

    def _load_progress(self, folder: Path | None, manifest: dict[str, Any]) -> None:
        """Called at the start of every `train`, with None for a fresh run."""

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        check_shared_folder(self.args, self.accelerator)
        with failing_together(self.accelerator):
            resume = self._checkpoint_to_resume(resume_from_checkpoint)
            self._resumed, self._saved_step = self._resumable(resume) if resume else {}, None
        self._load_progress(Path(resume) if resume else None, self._resumed)
        with failing_together(self.accelerator):
            if self.args.should_save and not (resume and Path(resume).parent.samefile(self.args.output_dir)):
                self._clear_output_dir()

        termination = _Termination(self.accelerator)
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, termination.handle))
            self.add_callback(termination)  # type: ignore[attr-defined]
            stack.callback(self.remove_callback, termination)  # type: ignore[attr-defined]
            result = super().train(resume, *args, **kwargs)  # type: ignore[misc]
            if termination.stopped and self.state.global_step < self.state.max_steps:
                self.accelerator.print(f"Stopped by SIGTERM; checkpoint-{self.state.global_step} is saved.", flush=True)
                self.accelerator.wait_for_everyone()  # the launcher ends the others as soon as one has left
                raise SystemExit(128 + signal.SIGTERM)  # the script must not go on as if training had finished
        return result

    def _checkpoint_to_resume(self, asked: str | bool | None) -> str | None:
        resume: Any = self.args.resume_from_checkpoint if asked is None else asked
        if resume is True and (resume := last_complete_checkpoint(self.args.output_dir)) is None:
            self.accelerator.print(
                f"There is no checkpoint in {self.args.output_dir} yet; starting from the beginning."
            )
        return os.fspath(resume) if resume else None

    def _resumable(self, checkpoint: str) -> dict[str, Any]:
        if not os.path.isdir(checkpoint):
            raise PapoError(f"resume_from_checkpoint={checkpoint!r} is not a folder. Name a checkpoint, or say true.")
        manifest = read_manifest(checkpoint)
        way_out = f"To start a new run from its weights, pass {checkpoint} as the model, with another output_dir."
        if manifest["save_only_model"]:
            raise PapoError(f"{checkpoint} was saved with save_only_model, so it has no optimizer state. {way_out}")
        layout = self._resume_layout()
        for name, saved in manifest["layout"].items():
            if layout.get(name) != saved:
                raise PapoError(
                    f"{checkpoint} was saved with {name}={saved!r}, and this run has {layout.get(name)!r}: it would "
                    f"not go on with the same data and optimizer state. Restore the setting. {way_out}"
                )
        if manifest["model"] != (model := self.model.config.name_or_path):
            warnings.warn(
                f"{checkpoint} is from a run that started at the model {manifest['model']!r}, and this one names "
                f"{model!r}. Frozen weights and the KL reference come from there, so it must hold the same weights.",
                stacklevel=2,
            )
        return manifest

    def _clear_output_dir(self) -> None:
        """Otherwise a later `resume_from_checkpoint=True` could continue an older run in place of this one."""
        older = list(checkpoints_of(self.args.output_dir).values())
        if Path(model := self.model.config.name_or_path).resolve() in [path.resolve() for path in older]:
            raise PapoError(f"The model {model} is a checkpoint in output_dir; give the new run another output_dir.")
        set_aside(older)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """Both bring back the saved learning rate, which would undo a changed `learning_rate` in silence."""
        super()._load_optimizer_and_scheduler(checkpoint)  # type: ignore[misc]
        if checkpoint is None or (saved := self._resumed["learning_rate"]) == (rate := self.args.learning_rate):
            return
        if not saved or not hasattr(self.lr_scheduler, "base_lrs"):
            raise PapoError(f"{checkpoint} has learning_rate={saved}, which this schedule cannot change. Restore it.")
        self.accelerator.print(f"Resuming with learning_rate={rate} in place of the checkpoint's {saved}.")
        for group in self.optimizer.param_groups:
            group.update({key: group[key] * rate / saved for key in ("lr", "initial_lr") if key in group})
        for name in ("base_lrs", "_last_lr"):
            setattr(self.lr_scheduler, name, [value * rate / saved for value in getattr(self.lr_scheduler, name)])

    def _run_epoch(self, **kwargs: Any) -> None:
        if self.state.global_step >= self.state.max_steps:  # resumed at its end, `Trainer` would take one more update
            self.control.should_training_stop = True
        else:
            super()._run_epoch(**kwargs)  # type: ignore[misc]

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with contextlib.ExitStack() as stack:
            stage = getattr(self.accelerator.state.deepspeed_plugin, "zero_stage", 3)
            if isinstance(self.model, PeftModel) and stage < 3:  # every process would copy the frozen base to the host
                stack.enter_context(patch.object(self.accelerator, "get_state_dict", lambda _: None))
            super().save_model(*args, **kwargs)  # type: ignore[misc]

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        run = Path(self._get_output_dir(trial=trial))  # type: ignore[attr-defined]
        name, main = f"checkpoint-{self.state.global_step}", self.accelerator.is_main_process
        staged, final, best = run / _STAGING / name, run / name, self.state.best_model_checkpoint
        writes = _Writes()
        try:
            with failing_together(self.accelerator), _saving(final):
                if main:
                    shutil.rmtree(staged.parent, ignore_errors=True)
                    staged.mkdir(parents=True)
            with _saving(final):
                progress = self._save_progress(staged, writes.held_back)
                with self._saving_into(staged.parent, writes):
                    super()._save_checkpoint(model, trial)  # type: ignore[misc]
            with failing_together(self.accelerator), _saving(final):
                if writes.errors:
                    raise writes.errors[0]
            self.state.best_model_checkpoint = (
                str(final) if self.state.best_global_step == self.state.global_step else best
            )
            with failing_together(self.accelerator), _saving(final):
                if main:
                    self._publish(staged, final, progress)
        except PapoError:
            self.state.best_model_checkpoint = best
            raise
        finally:
            if main:
                shutil.rmtree(staged.parent, ignore_errors=True)
        self._saved_step = self.state.global_step
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(final))  # type: ignore[attr-defined]
        if main:
            rotate_checkpoints(str(run), self.args.save_total_limit, self.state.best_model_checkpoint)

    @contextlib.contextmanager
    def _saving_into(self, folder: Path, writes: _Writes) -> Iterator[None]:
        writers = [(torch, "save"), (self, "_save"), (self, "create_model_card"), (type(self.state), "save_to_json")]
        if (storage := getattr(engine := self.model_wrapped, "checkpoint_engine", None)) is not None:  # DeepSpeed
            writers += [(storage, "makedirs"), (engine, "_copy_recovery_script"), (engine, "_write_latest_tag")]
        with contextlib.ExitStack() as stack:
            stack.enter_context(patch.object(self, "_get_output_dir", lambda trial: str(folder)))
            stack.enter_context(patch.object(self, "_push_from_checkpoint", lambda _: None))
            for owner, name in writers:
                stack.enter_context(patch.object(owner, name, writes.held_back(getattr(owner, name))))
            yield

    def _publish(self, staged: Path, final: Path, progress: dict[str, Any]) -> None:
        self.state.save_to_json(str(staged / "trainer_state.json"))  # with the best checkpoint's final name
        settings = {"save_only_model": self.args.save_only_model, "learning_rate": self.args.learning_rate}
        seal(staged, {"layout": self._resume_layout(), "model": self.model.config.name_or_path, **settings, **progress})
        if self._saved_step == self.state.global_step:
            final.rename(staged.with_name("replaced"))
        # A run that was resumed from an earlier checkpoint, or past a broken one, has left these behind.
        set_aside([path for step, path in checkpoints_of(final.parent).items() if step >= self.state.global_step])
        staged.rename(final)
