"""Checkpoints that are whole or absent, for any `Trainer`, and one more of them on SIGTERM."""

import contextlib
import json
import os
import re
import shutil
import signal
import threading
import warnings
from pathlib import Path
from typing import Any
from unittest.mock import patch

from safetensors import SafetensorError
from transformers import TrainerCallback
from transformers.trainer_utils import rotate_checkpoints

from trl_papo.errors import PapoError
from trl_papo.training.processes import on_any_process

MANIFEST = "papo_checkpoint.json"
FORMAT_VERSION = 1
_STAGING = ".saving"


def read_manifest(checkpoint: str | Path) -> dict[str, Any]:
    """The manifest of a checkpoint, if all that it lists is there."""
    try:
        manifest = json.loads(Path(checkpoint, MANIFEST).read_bytes())
        if manifest["format_version"] != FORMAT_VERSION:
            raise PapoError(f"{checkpoint} was saved by a newer trl-papo; upgrade to resume it.")
        for name, size in manifest["files"].items():
            if Path(checkpoint, name).stat().st_size != size:
                raise OSError(f"{name} is not {size} bytes long")
    except PapoError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise IncompleteCheckpoint(f"{checkpoint} is not a complete checkpoint of trl-papo ({error}).") from error
    return manifest


class IncompleteCheckpoint(PapoError):
    pass


def checkpoints_of(run: str | Path) -> dict[int, Path]:
    """A run's checkpoint folders by update, in order."""
    found = (path for path in Path(run).glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name))
    return dict(sorted((int(path.name.partition("-")[2]), path) for path in found))


def last_complete_checkpoint(run: str | Path) -> str | None:
    found = checkpoints_of(run)
    for path in reversed(found.values()):
        try:
            read_manifest(path)
        except IncompleteCheckpoint as error:
            warnings.warn(f"{error} Passing over it.", stacklevel=2)
        else:
            return str(path)
    if found:
        raise PapoError(f"None of the {len(found)} checkpoints in {run} is complete. Move them away to start afresh.")
    return None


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


class SafeCheckpoints:
    """A mixin for a `Trainer`. A checkpoint is written to a hidden folder, and renamed once every process is done."""

    args: Any
    state: Any
    accelerator: Any

    def _resume_layout(self) -> dict[str, Any]:
        """Settings that decide which data each update sees. A checkpoint continues only under the same."""
        names = ("per_device_train_batch_size", "gradient_accumulation_steps", "seed", "data_seed")
        stage = getattr(self.accelerator.state.deepspeed_plugin, "zero_stage", None)
        return {"num_processes": self.args.world_size, "zero_stage": stage, **{n: getattr(self.args, n) for n in names}}

    def _save_progress(self, folder: Path) -> dict[str, Any]:
        """Write this process's own files, and return what the manifest should hold besides."""
        return {}

    def _load_progress(self, folder: Path | None, manifest: dict[str, Any]) -> None:
        """Called at the start of every `train`, with None for a fresh run."""

    def train(self, resume_from_checkpoint: str | bool | None = None, **kwargs: Any) -> Any:
        resume = self.args.resume_from_checkpoint if resume_from_checkpoint is None else resume_from_checkpoint
        if resume is True and (resume := last_complete_checkpoint(self.args.output_dir)) is None:
            self.accelerator.print(
                f"There is no checkpoint in {self.args.output_dir} yet; starting from the beginning."
            )
        resume = os.fspath(resume) if resume else None
        self._load_progress(Path(resume) if resume else None, self._resumable(resume) if resume else {})

        termination = _Termination(self.accelerator)
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, termination.handle))
            self.add_callback(termination)  # type: ignore[attr-defined]
            stack.callback(self.remove_callback, termination)  # type: ignore[attr-defined]
            result = super().train(resume_from_checkpoint=resume, **kwargs)  # type: ignore[misc]
        if termination.stopped and self.state.global_step < self.state.max_steps:
            self.accelerator.print(f"Stopped by SIGTERM; checkpoint-{self.state.global_step} is saved.", flush=True)
            raise SystemExit(128 + signal.SIGTERM)  # the script must not go on as if training had finished
        return result

    def _resumable(self, checkpoint: str) -> dict[str, Any]:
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
        return manifest

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        run = Path(self._get_output_dir(trial=trial))  # type: ignore[attr-defined]
        name = f"checkpoint-{self.state.global_step}"
        staged, final, best = run / _STAGING / name, run / name, self.state.best_model_checkpoint
        try:
            if self.args.should_save:
                shutil.rmtree(run / _STAGING, ignore_errors=True)
            self.accelerator.wait_for_everyone()
            staged.mkdir(parents=True, exist_ok=True)
            progress = self._save_progress(staged)
            with (
                patch.object(self, "_get_output_dir", lambda trial: str(run / _STAGING)),
                patch.object(self, "_push_from_checkpoint", lambda _: None),
            ):
                super()._save_checkpoint(model, trial)  # type: ignore[misc]
            self.accelerator.wait_for_everyone()
            if self.state.best_global_step == self.state.global_step:
                self.state.best_model_checkpoint = str(final)
            if self.args.should_save:
                self.state.save_to_json(str(staged / "trainer_state.json"))  # with the best checkpoint's final name
                self._publish(staged, final, progress)
        except (OSError, RuntimeError, SafetensorError) as error:  # torch reports a full disk as a RuntimeError
            self.state.best_model_checkpoint = best
            shutil.rmtree(run / _STAGING, ignore_errors=True)
            raise PapoError(
                f"Could not save {final} ({error}). Is the disk full? Earlier checkpoints are whole: free some space, "
                "then resume with resume_from_checkpoint=true."
            ) from error
        self.accelerator.wait_for_everyone()
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(final))  # type: ignore[attr-defined]
        if self.args.should_save:
            best = self.state.best_model_checkpoint
            rotate_checkpoints(str(run), self.args.save_total_limit, best_model_checkpoint=best, use_mtime=True)

    def _publish(self, staged: Path, final: Path, progress: dict[str, Any]) -> None:
        files = sorted(path for path in staged.rglob("*") if path.is_file())
        manifest = {
            "format_version": FORMAT_VERSION,
            "layout": self._resume_layout(),
            "save_only_model": self.args.save_only_model,
            **progress,
            # What resuming does not read, a user may edit or delete.
            "files": {
                str(path.relative_to(staged)): path.stat().st_size
                for path in files
                if path.suffix in (".safetensors", ".pt", ".pth") or path.name == "trainer_state.json"
            },
        }
        (staged / MANIFEST).write_text(json.dumps(manifest, indent=1))
        for path in (*files, staged / MANIFEST):
            with path.open("rb") as file:
                os.fsync(file.fileno())
        if final.exists():
            final.rename(staged.with_name("replaced"))
        staged.rename(final)
        shutil.rmtree(staged.parent, ignore_errors=True)
