"""What every trainer of this package does around `Trainer`'s loop: take the folder, resume, and stop safely."""

import signal
from contextlib import ExitStack
from pathlib import Path

from torch import Tensor
from transformers import ProgressCallback
from transformers.trainer_utils import TrainOutput

from trl_papo.bridge.continuing import Continuing
from trl_papo.bridge.guards import FiniteUpdates, Termination
from trl_papo.bridge.progress import Progress
from trl_papo.bridge.publishing import Publishing
from trl_papo.bridge.zero import check_engine
from trl_papo.errors import PapoError
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.storage import JsonObject


class RunTrainer(Continuing, Publishing):
    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        if (kept := self.args.resumable_checkpoints) is not None and kept < 1:
            raise PapoError(f"resumable_checkpoints={kept} must be at least 1; for none, set save_only_model.")
        self._finite = FiniteUpdates(self._processes)
        self.add_callback(self._finite)
        self._progress, callbacks = Progress(), self.callback_handler.callbacks
        callbacks[:] = [self._progress if type(each) is ProgressCallback else each for each in callbacks]

    def _load_progress(self, folder: Path | None, manifest: JsonObject) -> None:
        """Called at the start of every `train`, with None for a fresh run."""

    def train(self, resume_from_checkpoint: str | bool | None = None, *args: object, **kwargs: object) -> TrainOutput:
        run, processes, termination = (
            RunFolder(Path(self.args.output_dir)),
            self._processes,
            Termination(self._processes),
        )
        with ExitStack() as stack:
            stack.enter_context(self._holding_folder())
            with processes.failing_together():
                resume = self._checkpoint_to_resume(resume_from_checkpoint)
                self._resumed = self._resumable(str(resume)) if resume else {}
            self._load_progress(resume, self._resumed)
            with processes.failing_together():
                if processes.is_main:
                    run.make_room_for_run(self.origin.models, resume)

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
        if (checkpoint := kwargs["resume_from_checkpoint"]) and kwargs["epoch"] == kwargs["epochs_trained"]:
            self._make_up_evaluation(str(checkpoint))
        with self._finite.watching(self.model, engine, self.args.fp16):
            super()._run_epoch(**kwargs)

    def _watched(self, loss: Tensor) -> Tensor:
        if self.model.training:
            self._finite.see(loss)
        return loss
