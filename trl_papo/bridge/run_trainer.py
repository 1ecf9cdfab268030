"""What every trainer of this package does around `Trainer`'s loop: take the folder, resume, and stop safely."""

import os
import signal
import warnings
from contextlib import ExitStack
from pathlib import Path

from peft import PeftModel, load_peft_weights, set_peft_model_state_dict
from torch import Tensor, nn
from transformers import ProgressCallback
from transformers.trainer_utils import TrainOutput

from trl_papo.bridge.guards import FiniteUpdates, Termination
from trl_papo.bridge.progress import Progress
from trl_papo.bridge.publishing import Publishing
from trl_papo.bridge.saving import WholeCheckpoints
from trl_papo.bridge.zero import check_engine
from trl_papo.errors import PapoError
from trl_papo.runs.checkpoints import last_complete_checkpoint, read_manifest
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.storage import JsonObject


class RunTrainer(WholeCheckpoints, Publishing):
    _resumed: JsonObject  # the manifest of the checkpoint that this run continues

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        if (kept := self.args.resumable_checkpoints) is not None and kept < 1:
            raise PapoError(f"resumable_checkpoints={kept} must be at least 1; for none, set save_only_model.")
        self._finite = FiniteUpdates(self._peers)
        self.add_callback(self._finite)
        self._progress, callbacks = Progress(), self.callback_handler.callbacks
        callbacks[:] = [self._progress if type(each) is ProgressCallback else each for each in callbacks]

    def _load_progress(self, folder: Path | None, manifest: JsonObject) -> None:
        """Called at the start of every `train`, with None for a fresh run."""

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: object, **kwargs: object) -> TrainOutput:
        run, peers, termination = RunFolder(Path(self.args.output_dir)), self._peers, Termination(self._peers)
        if self.args.save_on_each_node and peers.count > 1:
            raise PapoError("save_on_each_node is not supported: all machines must share output_dir. Leave it unset.")
        peers.share_folder(run.path)
        with ExitStack() as stack:
            with peers.failing_together():
                if peers.is_main:
                    stack.enter_context(run.held())
            with peers.failing_together():
                resume = self._checkpoint_to_resume(resume_from_checkpoint)
                self._resumed = self._resumable(str(resume)) if resume else {}
            self._load_progress(resume, self._resumed)
            with peers.failing_together():
                if peers.is_main:
                    run.make_room_for_run(self.origin.models, resume)

            stack.enter_context(termination.listening())
            self.add_callback(termination)
            stack.callback(self.remove_callback, termination)
            stack.callback(self._progress.on_train_end)  # or an error's message would be joined to the bar
            result = super().train(resume and str(resume), *args, **kwargs)
            if termination.stopped and self.state.global_step < self.state.max_steps:
                self.accelerator.print(f"Stopped by SIGTERM; checkpoint-{self.state.global_step} is saved.", flush=True)
                self.accelerator.wait_for_everyone()  # the launcher ends the others as soon as one has left
                raise SystemExit(128 + signal.SIGTERM)  # the script must not go on as if training had finished
        return result

    def _checkpoint_to_resume(self, asked: str | bool | None) -> Path | None:
        resume = self.args.resume_from_checkpoint if asked is None else asked
        if resume is True and (resume := last_complete_checkpoint(self.args.output_dir)) is None:
            self.accelerator.print(
                f"There is no checkpoint in {self.args.output_dir} yet; starting from the beginning."
            )
        return Path(str(resume)) if resume else None

    def _resumable(self, checkpoint: str) -> JsonObject:
        if not os.path.isdir(checkpoint):
            raise PapoError(f"resume_from_checkpoint={checkpoint!r} is not a folder. Name a checkpoint, or say true.")
        manifest = read_manifest(checkpoint)
        way_out = f"To start a new run from its weights, pass {checkpoint} as the model, with another output_dir."
        if manifest["save_only_model"]:
            raise PapoError(
                f"{checkpoint} has no optimizer state, because of save_only_model or resumable_checkpoints. {way_out}"
            )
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

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        """`Trainer` would add an adapter for each folder in it, and take the one at its top for "default"."""
        if isinstance(self.model, PeftModel) and Path(resume_from_checkpoint, "adapter_config.json").exists():
            weights = load_peft_weights(resume_from_checkpoint, device="cpu")
            set_peft_model_state_dict(self.model, weights, self.model.active_adapters[0])
        else:
            super()._load_from_checkpoint(resume_from_checkpoint, model)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """Both bring back the saved learning rate, which would undo a changed `learning_rate` in silence."""
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is None or (saved := self._resumed["learning_rate"]) == (rate := self.args.learning_rate):
            return
        if not saved or not hasattr(self.lr_scheduler, "base_lrs"):
            raise PapoError(f"{checkpoint} has learning_rate={saved}, which this schedule cannot change. Restore it.")
        self.accelerator.print(f"Resuming with learning_rate={rate} in place of the checkpoint's {saved}.")
        for group in self.optimizer.param_groups:
            group.update({key: group[key] * rate / saved for key in ("lr", "initial_lr") if key in group})
        for name in ("base_lrs", "_last_lr"):
            setattr(self.lr_scheduler, name, [value * rate / saved for value in getattr(self.lr_scheduler, name)])

    def _run_epoch(self, **kwargs: object) -> None:
        if self.state.global_step >= self.state.max_steps:  # resumed at its end, `Trainer` would take one more update
            self.control.should_training_stop = True
            return
        engine = self.model_wrapped if self.is_deepspeed_enabled else None  # it is made inside `train`
        if engine is not None:
            check_engine(engine, self.args)
        with self._finite.watching(self.model, engine, self.args.fp16):
            super()._run_epoch(**kwargs)

    def _watched(self, loss: Tensor) -> Tensor:
        if self.model.training:
            self._finite.see(loss)
        return loss
