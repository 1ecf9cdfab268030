"""Checkpoints that are whole or absent. `Trainer` writes into the final folder, and deletes older ones regardless."""

import math
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path

from safetensors.torch import save_file
from torch import nn
from transformers.trainer_utils import TrainOutput

from trl_papo.bridge.own_folder import OwnFolder
from trl_papo.bridge.writes import WRITE_ERRORS, HeldWrites
from trl_papo.bridge.zero import zero_stage
from trl_papo.errors import PapoError
from trl_papo.replacing import replaced
from trl_papo.runs.checkpoints import delete_oldest, disk_needed, keep_only_weights, seal, size_of
from trl_papo.runs.folder import STATE_FILE, RunFolder
from trl_papo.runs.storage import JsonObject

_STAGING = ".saving"


class WholeCheckpoints(OwnFolder):
    """A checkpoint is written to a hidden folder, and renamed once every process is done."""

    def _settings(self) -> JsonObject:
        return self.origin.with_arguments(self.args.to_dict(), self.args.world_size)

    def _resume_layout(self) -> JsonObject:
        """Settings that decide which data each update sees. A checkpoint continues only under the same."""
        names = ("per_device_train_batch_size", "gradient_accumulation_steps", "seed", "data_seed")
        trained = (
            getattr(weight, "ds_numel", weight.numel()) for weight in self.model.parameters() if weight.requires_grad
        )
        return {
            "num_processes": self.args.world_size,
            "zero_stage": zero_stage(self.accelerator),
            **{name: getattr(self.args, name) for name in names},
            "trainable_parameters": sum(trained),
        }

    def _save_progress(self, folder: Path, save: Callable[..., None]) -> JsonObject:
        """Write this process's own tensors with `save(tensors, path)`. Returns more entries for the manifest."""
        return {}

    def _save_checkpoint(self, model: nn.Module, trial: object) -> None:
        run, main = RunFolder(Path(self._get_output_dir(trial=trial))), self._processes.is_main
        final, best = run.checkpoint(self.state.global_step), self.state.best_model_checkpoint
        staged, writes = run.path / _STAGING / final.name, HeldWrites(final)

        def on_main(write: Callable[[], object]) -> None:
            with self._processes.failing_together():
                if main:
                    writes.leaf(write)()
                writes.raise_any()

        try:
            if main:
                shutil.rmtree(staged.parent, ignore_errors=True)
            on_main(lambda: staged.mkdir(parents=True))
            progress = self._save_progress(staged, writes.leaf(save_file))
            with (
                replaced(self, _get_output_dir=lambda trial: str(staged.parent), _push_from_checkpoint=lambda _: None),
                writes.on(self._writers()),
                replaced(self, _save_optimizer_and_scheduler=writes.noting()(self._save_optimizer_and_scheduler)),
            ):
                super()._save_checkpoint(model, trial)
            on_main(lambda: None)  # every process has written its part, or none goes on
            is_best = self.state.best_global_step == self.state.global_step
            self.state.best_model_checkpoint = str(final) if is_best else best
            on_main(lambda: self._publish(staged, final, progress))
        except PapoError:
            self.state.best_model_checkpoint = best
            raise
        except WRITE_ERRORS as error:
            raise writes.explained(error) from error
        finally:
            if main:
                shutil.rmtree(staged.parent, ignore_errors=True)
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(final))
        if main:
            if (limit := self.args.save_total_limit or 0) > 0:
                delete_oldest(run, limit, kept=(final, self.state.best_model_checkpoint))
            self._thin_out(run)
            self._check_room(run, final)

    def _finalize_training(self, trial: object, *args: object, **kwargs: object) -> TrainOutput:
        """At a limit of 1, `Trainer` deletes all but the best of the folders whose names begin like a checkpoint's."""
        with replaced(self.args, save_total_limit=None):
            result = super()._finalize_training(trial, *args, **kwargs)
        if self.args.save_total_limit == 1 and (best := self.state.best_model_checkpoint) and self._processes.is_main:
            delete_oldest(RunFolder(Path(self._get_output_dir(trial=trial))), 1, kept=[best])
        return result

    def _thin_out(self, run: RunFolder) -> None:
        # DeepSpeed loads the best model from its own files. Without gathered weights, they are the only ones.
        best = self.state.best_global_step if self.is_deepspeed_enabled and self.args.load_best_model_at_end else None
        for step, path in list(run.checkpoints.items())[: -(self.args.resumable_checkpoints or 0)]:
            if step != best and RunFolder(path).has_model:
                keep_only_weights(path)

    def _check_room(self, run: RunFolder, latest: Path) -> None:
        """Once the first checkpoint shows how large they are."""
        if len(run.checkpoints) > 1:
            return
        state, args = size_of(latest, resuming=True), self.args
        saves = math.ceil(self.state.max_steps / max(1, self.state.global_step))
        needed = disk_needed(size_of(latest) - state, state, saves, args.save_total_limit, args.resumable_checkpoints)
        if needed > (room := shutil.disk_usage(run.path).free + size_of(latest)):
            warnings.warn(
                f"This run's checkpoints will take about {needed / 1e9:.0f} GB, and the disk has room for "
                f"{room / 1e9:.0f}. Raise save_steps, or set resumable_checkpoints or save_total_limit.",
                stacklevel=2,
            )

    def _writers(self) -> list[tuple[object, str]]:
        """The steps of `Trainer._save_checkpoint` that write, and have no barrier in them."""
        own = ("create_model_card", "_save", "_save_scaler", "_save_rng_state")
        writers: list[tuple[object, str]] = [(self.state, "save_to_json"), *((self, name) for name in own)]
        if (storage := getattr(engine := self.model_wrapped, "checkpoint_engine", None)) is not None:  # DeepSpeed
            writers += [(storage, "makedirs"), (storage, "save")]
            writers += [(engine, "_copy_recovery_script"), (engine, "_write_latest_tag")]
        return writers

    def _publish(self, staged: Path, final: Path, progress: JsonObject) -> None:
        self.state.save_to_json(str(staged / STATE_FILE))  # with the best checkpoint's final name
        settings = {"save_only_model": self.args.save_only_model, "learning_rate": self.args.learning_rate}
        settings["settings"] = self._settings()
        seal(staged, {"layout": self._resume_layout(), "model": self.model.config.name_or_path, **settings, **progress})
        if final.exists():  # this run has saved the same update before
            final.rename(staged.with_name("replaced"))
        staged.rename(final)
