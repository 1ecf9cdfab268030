"""Watches a run for faults that would otherwise pass in silence."""

import warnings
from typing import Any

import torch
from torch import Tensor
from transformers import TrainerCallback

from trl_papo.errors import PapoError
from trl_papo.training.devices import check_launch
from trl_papo.training.processes import on_any_process

_CYCLES_BEFORE_WARNING = 20


class FiniteUpdates(TrainerCallback):
    """Stops the run, on every process, before a non-finite loss or gradient reaches the weights."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._sums: list[Tensor] = []
        self._hooks: list[Any] = []

    def see(self, tensor: Tensor) -> None:
        self._sums.append(tensor.detach().sum(dtype=torch.float32))  # not finite if any element is not

    def on_train_begin(self, args: Any, *_: Any, **__: Any) -> None:
        self.on_train_end()
        self._sums.clear()
        trainer = self._trainer
        check_launch(trainer)
        if not args.fp16:  # there, gradients overflow by design and the loss scaler skips the update
            self._hooks = [p.register_hook(self.see) for p in trainer.model.parameters() if p.requires_grad]
        if trainer.is_deepspeed_enabled:  # its optimizer steps inside `backward`, before any callback
            engine = trainer.model_wrapped

            def checked_step(*args: Any, **kwargs: Any) -> Any:
                self._check()
                return type(engine).step(engine, *args, **kwargs)

            engine.step = checked_step

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        if not self._trainer.is_deepspeed_enabled:
            self._check()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def _check(self) -> None:
        sums, self._sums = self._sums, []
        device = self._trainer.accelerator.device
        if on_any_process(~torch.stack([part.to(device) for part in sums]).isfinite().all(), self._trainer.accelerator):
            raise PapoError(
                f"The loss or a gradient is not finite in update {self._trainer.state.global_step + 1}, so the run has "
                "stopped with the weights as they were. Resume from the last checkpoint with a lower learning_rate, "
                "and check the rewards' scale."
            )


class ZeroAdvantageWatch:
    """Warns, once, when nothing has been learned from many cycles in a row."""

    def __init__(self) -> None:
        self._streak = 0
        self._warned = False

    def see(self, any_advantage: bool, is_main_process: bool) -> None:
        self._streak = 0 if any_advantage else self._streak + 1
        if self._streak >= _CYCLES_BEFORE_WARNING and is_main_process and not self._warned:
            self._warned = True
            warnings.warn(
                f"Every advantage has been zero for {self._streak} rollout cycles in a row: within each group all "
                "rewards are equal, so nothing is learned. Read some completions (log_completions), and try a higher "
                "temperature, more num_generations, a longer max_completion_length, a reward with partial credit, or "
                "SFT on the answer format first.",
                stacklevel=2,
            )
