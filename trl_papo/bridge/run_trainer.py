"""The hooks of `Trainer` that both of our trainers override, to hold a run's folder, resume, save and stop safely."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

from peft import PeftModel
from safetensors.torch import save_file
from torch import Tensor, nn
from transformers import ProgressCallback, Trainer
from transformers.trainer_utils import TrainOutput
from trl import GRPOTrainer

from trl_papo.bridge import continuing
from trl_papo.bridge.guards import FiniteUpdates, Termination
from trl_papo.bridge.handing_over import Handover
from trl_papo.bridge.own_folder import OwnFolder
from trl_papo.bridge.progress import Progress
from trl_papo.bridge.publishing import checkpoint_pusher, run_pusher
from trl_papo.bridge.saving import StagedCheckpoint, tidy_checkpoints
from trl_papo.bridge.zero import adapter_state, check_engine, release_weights, size_buffers, zero_stage
from trl_papo.errors import PapoError
from trl_papo.models.adapters import Model
from trl_papo.models.checkpoints.restoring import restore_weights
from trl_papo.replacing import replaced
from trl_papo.runs.checkpoints import delete_oldest, last_complete_checkpoint
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.notes import hub_id
from trl_papo.runs.origin import Origin
from trl_papo.runs.storage import JsonObject
from trl_papo.terminal import printable
from trl_papo.training.processes import Processes


class RunTrainer(Trainer):
    """A `Trainer` whose runs can be stopped, moved, resumed and handed over.

    A subclass sets `origin`, and shows each loss to `_watched`. If it has progress of its own to keep in checkpoints,
    it overrides `_resume_layout`, `_save_progress` and `_load_progress`.
    """

    origin: Origin
    _template_file = None  # TRL's usual card

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        if (kept := self.args.resumable_checkpoints) is not None and kept < 1:
            raise PapoError(f"resumable_checkpoints={kept} must be at least 1; for none, set save_only_model.")
        size_buffers(self.model, accelerator := self.accelerator)
        self._processes = Processes(accelerator.process_index, accelerator.num_processes, accelerator.device)
        self._folder, self._finite = OwnFolder(self.args, self._processes), FiniteUpdates(self._processes)
        self._resumed: JsonObject = {}  # the manifest of the checkpoint that this run continues
        self.add_callback(self._finite)
        self._progress, callbacks = Progress(), self.callback_handler.callbacks
        callbacks[:] = [self._progress if type(each) is ProgressCallback else each for each in callbacks]

    def _resume_layout(self) -> JsonObject:
        """Return the settings that a checkpoint must share with a run that continues it."""
        return continuing.layout_of(self.model, self.args, zero_stage(self.accelerator))

    def _save_progress(self, folder: Path, write: Callable[..., None]) -> JsonObject:
        """Write this process's own tensors with `write(tensors, path)`, and return more entries for the manifest."""
        return {}

    def _load_progress(self, folder: Path | None, manifest: JsonObject) -> None:
        """Take up what `_save_progress` wrote. Every `train` begins with this, and gives None for a fresh run."""

    def _watched(self, loss: Tensor) -> Tensor:
        """Return the loss, having noted whether it is finite."""
        if self.model.training:
            self._finite.see(loss)
        return loss

    def _say(self, text: str) -> None:
        self.accelerator.print(printable(text), flush=True)

    def _settings(self) -> JsonObject:
        return self.origin.with_arguments(self.args.to_dict(), self.args.world_size)

    def _unwrapped(self) -> Model:
        return self.accelerator.unwrap_model(self.model, keep_torch_compile=False)

    @cached_property
    def _handover(self) -> Handover:
        return Handover(self.args, self.origin)

    # Training and resuming.

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: object, **kwargs: object) -> TrainOutput:
        """Train as `Trainer` does. `resume_from_checkpoint=True` takes the last whole checkpoint, if there is one."""
        processes, termination = self._processes, Termination(self._processes)
        asked = self.args.resume_from_checkpoint if resume_from_checkpoint is None else resume_from_checkpoint
        with ExitStack() as stack:
            stack.enter_context(self._folder.held())
            with processes.failing_together():
                if asked is True and (asked := last_complete_checkpoint(self.args.output_dir)) is None:
                    self._say(f"There is no checkpoint in {self.args.output_dir} yet; starting from the beginning.")
                resume, self._resumed = Path(str(asked)) if asked else None, {}
                if resume:
                    own = self._settings(), self._resume_layout()
                    self._resumed = continuing.resumable(str(resume), self.model, self.args, *own)
            self._load_progress(resume, self._resumed)
            with processes.failing_together():
                if processes.is_main:
                    self._folder.run.make_room_for_run(self.origin.models, resume)

            stack.enter_context(termination.listening())
            self.add_callback(termination)
            stack.callback(self.remove_callback, termination)
            stack.callback(self._progress.on_train_end)  # or an error's message would be joined to the bar
            result = super().train(resume and str(resume), *args, **kwargs)
            if termination.stopped:
                self._say(f"Stopped by SIGTERM; checkpoint-{self.state.global_step} is saved.")
                self.accelerator.wait_for_everyone()  # the launcher ends the others as soon as one has left
                raise SystemExit(128 + signal.SIGTERM)  # the script must not go on as if training had finished
        return result

    def _run_epoch(self, **kwargs: object) -> None:
        if self.state.global_step >= self.state.max_steps:  # resumed at its end, `Trainer` would take one more update
            self.control.should_training_stop = True
            return
        engine = self.model_wrapped if self.is_deepspeed_enabled else None  # it is made inside `train`
        if engine is not None:
            check_engine(engine, self.args)
            release_weights(engine)
        checkpoint = kwargs["epoch"] == kwargs["epochs_trained"] and kwargs["resume_from_checkpoint"]
        if checkpoint and continuing.missed_evaluation(self.state, self.args):  # it may be the best one
            self._load_rng_state(str(checkpoint))
            self._determine_best_metric(self._evaluate(None, None), None)
            if self.state.best_global_step == self.state.global_step:
                self.state.best_model_checkpoint = str(checkpoint)
        with self._finite.watching(self.model, engine, self.args.fp16):
            super()._run_epoch(**kwargs)

    def _evaluate(
        self, trial: object, ignore_keys_for_eval: list[str] | None, skip_scheduler: bool = False
    ) -> dict[str, float]:
        """Evaluate, but not for `eval_on_start` in the middle of a resumed run, which would add a line to its log."""
        if skip_scheduler and continuing.has_evaluated_start(self.state):  # only `eval_on_start` skips the scheduler
            return {}
        return super()._evaluate(trial, ignore_keys_for_eval, skip_scheduler)

    def _init_training_state(
        self, max_steps: int, updates_an_epoch: int, epochs: int, checkpoint: str | None, trial: object
    ) -> tuple[int, int]:
        with continuing.silent_about_the_best():
            place = super()._init_training_state(max_steps, updates_an_epoch, epochs, checkpoint, trial)
        if checkpoint:
            continuing.find_best(self.state, checkpoint)
        return place

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        """Account for every weight, where `Trainer` would skip those that it does not find by name."""
        with self._processes.failing_together():
            restore_weights(self.model, resume_from_checkpoint)

    def _load_best_model(self) -> None:
        if self.is_deepspeed_enabled:  # it reads its own files, which have the names that the weights have in memory
            super()._load_best_model()
        else:
            self._load_from_checkpoint(self.state.best_model_checkpoint)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None and (saved := self._resumed["learning_rate"]) != self.args.learning_rate:
            continuing.change_rate(self.optimizer, self.lr_scheduler, saved, self.args.learning_rate, checkpoint)

    # Saving and uploading.

    def _save_checkpoint(self, model: nn.Module, trial: object) -> None:
        run, args = RunFolder(Path(self._get_output_dir(trial=trial))), self.args
        staged = StagedCheckpoint(run, self.state, self._processes)
        manifest = {"layout": self._resume_layout(), "model": self.model.config.name_or_path}
        manifest |= {"save_only_model": args.save_only_model, "learning_rate": args.learning_rate}
        manifest["settings"] = self._settings()
        with staged.writing(manifest):
            manifest |= self._save_progress(staged.folder, staged.writes.leaf(save_file))
            with staged.redirecting(self):
                super()._save_checkpoint(model, trial)
        if args.push_to_hub:
            self._push_from_checkpoint(str(staged.final))
        if self._processes.is_main:
            tidy_checkpoints(run, args, self.state, self.is_deepspeed_enabled)

    def _finalize_training(self, trial: object, *args: object, **kwargs: object) -> TrainOutput:
        """At a limit of 1, `Trainer` deletes all but the best of the folders whose names begin like a checkpoint's."""
        with replaced(self.args, save_total_limit=None):
            result = super()._finalize_training(trial, *args, **kwargs)
        if self.args.save_total_limit == 1 and (best := self.state.best_model_checkpoint) and self._processes.is_main:
            delete_oldest(RunFolder(Path(self._get_output_dir(trial=trial))), 1, kept=[best])
        return result

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the model or its adapter in `output_dir`, which by default is the run's. Every process must call it."""
        with ExitStack() as stack:
            if isinstance(model := self._unwrapped(), PeftModel) and zero_stage(self.accelerator) is not None:
                # The frozen base would be gathered, or copied to the host, only for PEFT to drop it.
                stack.enter_context(replaced(self.accelerator, get_state_dict=lambda _: None))
                if zero_stage(self.accelerator) == 3 and self.deepspeed is not None:
                    own = {"_zero3_consolidated_16bit_state_dict": lambda **_: adapter_state(model)}
                    stack.enter_context(replaced(self.deepspeed, **own))
            super().save_model(output_dir, _internal_call)

    def _save(self, output_dir: str | None = None, state_dict: dict[str, Tensor] | None = None) -> None:
        save, step = super()._save, self.state.global_step

        def write(folder: Path) -> None:
            save(str(folder), state_dict)
            self._handover.finish(folder, self._unwrapped(), self.processing_class, step)

        if self.args.should_save:
            self._folder.save_model(Path(output_dir or self.args.output_dir), write, self.origin.models, step)

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        """Write the run's `README.md`, which names no local path and says how to load the model."""
        if not self.is_world_process_zero():
            return
        run, data = self._folder.run, dataset_name or self.origin.data
        name = model_name or (self.args.hub_model_id or run.path.absolute().name).rpartition("/")[2]
        run.make_room_for_card()
        GRPOTrainer.create_model_card(self, name, hub_id(data), tags)  # it serves any trainer
        self._handover.mend_card(self._unwrapped(), self.state.global_step, data, self.hub_model_id)

    def push_to_hub(self, *args: object, **kwargs: object) -> object:
        """Upload the model and its card, with `Trainer`'s arguments. The run's records stay private."""
        return run_pusher(self._folder.run)(self, *args, **kwargs)

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        self.create_model_card()
        push = checkpoint_pusher(self._folder.run, Path(checkpoint_folder), self.origin.models, self.state.global_step)
        with replaced(self, processing_class=None):
            push(self, checkpoint_folder)
