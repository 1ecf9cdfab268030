"""Callbacks that stop a run on all processes at once: before a broken update, or after SIGTERM."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

import torch
from torch import Tensor, nn
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from trl_papo.errors import PapoError
from trl_papo.replacing import replaced
from trl_papo.training.processes import Processes

_MOST_SUMS = 256  # joining many at once saves two operations for each gradient


def _joined(sums: list[Tensor]) -> Tensor:
    """Give 0, or NaN if any of the sums is not finite."""
    return (torch.stack(sums) * 0).sum()


class Engine(Protocol):
    def step(self, *args: object, **kwargs: object) -> None: ...


class FiniteUpdates(TrainerCallback):
    """Stops the run before a non-finite loss or gradient reaches the weights."""

    def __init__(self, processes: Processes) -> None:
        self._processes = processes
        self._sums: dict[torch.device, list[Tensor]] = {}
        self._update = 0

    def see(self, tensor: Tensor) -> None:
        sums = self._sums.setdefault(tensor.device, [])
        sums.append(tensor.detach().sum(dtype=torch.float32))
        if len(sums) >= _MOST_SUMS:
            sums[:] = [_joined(sums)]

    @contextmanager
    def watching(self, model: nn.Module, engine: Engine | None, fp16: bool) -> Iterator[None]:
        self._sums.clear()
        with ExitStack() as stack:
            for weight in model.parameters():
                if weight.requires_grad and not fp16:  # there, gradients overflow by design and the update is skipped
                    stack.callback(weight.register_hook(self.see).remove)
            if engine is not None:  # DeepSpeed steps inside `backward`, before any callback
                step = engine.step

                def checked_step(*args: object, **kwargs: object) -> None:
                    self._check()
                    step(*args, **kwargs)

                stack.enter_context(replaced(engine, step=checked_step))
            yield

    def on_step_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        self._update = state.global_step + 1

    def on_pre_optimizer_step(self, *_: object, **__: object) -> None:
        self._check()

    def _check(self) -> None:
        sums, self._sums = list(map(_joined, self._sums.values())), {}
        if sums and self._processes.any(
            ~torch.stack([part.to(self._processes.device) for part in sums]).isfinite().all()
        ):
            raise PapoError(
                f"The loss or a gradient is not finite in update {self._update}, so the run has stopped with the "
                "weights as they were. Resume from the last checkpoint with a lower learning_rate, and check the "
                "rewards' scale."
            )


class Termination(TrainerCallback):
    """Turns SIGTERM on any process into a checkpoint, and then a stop, after the update in hand."""

    def __init__(self, processes: Processes) -> None:
        self._processes, self._signalled, self.stopped = processes, False, False

    @contextmanager
    def listening(self) -> Iterator[None]:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, self._handle))
            yield

    def _handle(self, *_: object) -> None:
        self._signalled = True

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        if self._processes.any(self._signalled) and state.global_step < state.max_steps:
            self.stopped = control.should_save = control.should_training_stop = True
            control.should_evaluate = False  # there may be no time for it, so resuming makes it up

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        if self.stopped:  # the epoch has not really ended
            control.should_save = control.should_evaluate = False
