"""Checkpoints that are whole or absent. `Trainer` writes into the final folder, and deletes older ones regardless."""

import math
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from transformers import Trainer, TrainerState, TrainingArguments

from trl_papo.bridge.writes import WRITE_ERRORS, HeldWrites
from trl_papo.errors import PapoError
from trl_papo.replacing import replaced
from trl_papo.runs.checkpoints import delete_oldest, disk_needed, keep_only_weights, seal, size_of
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.storage import JsonObject
from trl_papo.training.processes import Processes

_STAGING = ".saving"


class StagedCheckpoint:
    """One checkpoint, which is written to a hidden folder and renamed once every process is done."""

    def __init__(self, run: RunFolder, state: TrainerState, processes: Processes) -> None:
        self._state, self._processes = state, processes
        self.final = run.checkpoint(state.global_step)
        self.folder = run.path / _STAGING / self.final.name
        self.writes = HeldWrites(self.final)

    @contextmanager
    def writing(self, manifest: JsonObject) -> Iterator[None]:
        """Let the block fill `folder` and add to `manifest`. The checkpoint appears only if all processes succeed."""
        state, best = self._state, self._state.best_model_checkpoint
        try:
            self._clear()
            self._on_main(lambda: self.folder.mkdir(parents=True))
            yield
            self._on_main(lambda: None)  # every process has written its part, or none goes on
            state.best_model_checkpoint = str(self.final) if state.best_global_step == state.global_step else best
            self._on_main(lambda: self._publish(manifest))
        except PapoError:
            state.best_model_checkpoint = best
            raise
        except WRITE_ERRORS as error:
            raise self.writes.explained(error) from error
        finally:
            self._clear()

    @contextmanager
    def redirecting(self, trainer: Trainer) -> Iterator[None]:
        """Make `Trainer._save_checkpoint` write into the hidden folder, upload nothing, and hold back its errors."""
        own = ("create_model_card", "_save", "_save_scaler", "_save_rng_state")  # these have no barrier in them
        writers: list[tuple[object, str]] = [(self._state, "save_to_json"), *((trainer, name) for name in own)]
        if (storage := getattr(engine := trainer.model_wrapped, "checkpoint_engine", None)) is not None:  # DeepSpeed
            writers += [(storage, "makedirs"), (storage, "save")]
            writers += [(engine, "_copy_recovery_script"), (engine, "_write_latest_tag")]
        changes = {
            "_get_output_dir": lambda trial: str(self.folder.parent),
            "_push_from_checkpoint": lambda _: None,
            "_save_optimizer_and_scheduler": self.writes.noting()(trainer._save_optimizer_and_scheduler),
        }
        with replaced(trainer, **changes), self.writes.on(writers):
            yield

    def _clear(self) -> None:
        if self._processes.is_main:
            shutil.rmtree(self.folder.parent, ignore_errors=True)

    def _on_main(self, write: Callable[[], object]) -> None:
        with self._processes.failing_together():
            if self._processes.is_main:
                self.writes.leaf(write)()
            self.writes.raise_any()

    def _publish(self, manifest: JsonObject) -> None:
        self._state.save_to_json(str(self.folder / STATE_FILE))  # with the best checkpoint's final name
        seal(self.folder, manifest)
        if self.final.exists():  # this run has saved the same update before
            self.final.rename(self.folder.with_name("replaced"))
        self.folder.rename(self.final)


def tidy_checkpoints(run: RunFolder, args: TrainingArguments, state: TrainerState, deepspeed: bool) -> None:
    """After a save, delete what the settings do not keep of older checkpoints, and warn if the disk will fill."""
    latest = run.checkpoint(state.global_step)
    if (limit := args.save_total_limit or 0) > 0:
        delete_oldest(run, limit, kept=(latest, state.best_model_checkpoint))
    # DeepSpeed loads the best model from its own files. Without gathered weights, they are the only ones.
    best = state.best_global_step if deepspeed and args.load_best_model_at_end else None
    for step, path in list(run.checkpoints.items())[: -(args.resumable_checkpoints or 0)]:
        if step != best and RunFolder(path).has_model:
            keep_only_weights(path)
    if len(run.checkpoints) <= 1:  # the first one shows how large they are
        _check_room(run, latest, args, saves=math.ceil(state.max_steps / max(1, state.global_step)))


def _check_room(run: RunFolder, first: Path, args: TrainingArguments, saves: int) -> None:
    whole, state = size_of(first), size_of(first, resuming=True)
    needed = disk_needed(whole - state, state, saves, args.save_total_limit, args.resumable_checkpoints)
    if needed > (room := shutil.disk_usage(run.path).free + whole):
        warnings.warn(
            f"This run's checkpoints will take about {needed / 1e9:.0f} GB, and the disk has room for "
            f"{room / 1e9:.0f}. Raise save_steps, or set resumable_checkpoints or save_total_limit.",
            stacklevel=2,
        )
