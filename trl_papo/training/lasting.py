"""Looks after the one algorithm of a run: what it remembers, the modules that it trains and what it logs."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object
from safetensors.torch import load_file
from torch import nn
from transformers import TrainerCallback, TrainerState, TrainingArguments

from trl_papo.algorithms import Algorithm
from trl_papo.algorithms.checks import warn_of_misspelt_hooks
from trl_papo.algorithms.finding import build_algorithm
from trl_papo.errors import PapoError
from trl_papo.training.own_modules import own_modules
from trl_papo.training.processes import Processes
from trl_papo.training.storable import Stored

_MODULES_FILE = "papo_modules.safetensors"
_TRAINERS_METRICS = ("loss", "grad_norm", "learning_rate", "epoch", "step")  # besides TRL's
Metrics = dict[str, defaultdict[str, list[float]]]  # TRL's, by mode and name


class LastingAlgorithm(TrainerCallback):
    """Builds a run's algorithm, and keeps its state.

    That state is each attribute which has changed since the algorithm was built. So a setting that is kept on `self` is
    no part of it, and may be changed on resuming.
    """

    def __init__(self, args: TrainingArguments, model: nn.Module, processes: Processes, metrics: Metrics) -> None:
        self._processes, self._metrics = processes, metrics
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(args.seed)  # modules start the same on every process
            self.algorithm: Algorithm = build_algorithm(args)
            self.algorithm.trainer_state = TrainerState(max_steps=max(1, args.max_steps))  # until training begins
            self.algorithm.prepare(model)
        warn_of_misspelt_hooks(type(self.algorithm))
        self._own_metrics: set[str] = set()
        self._modules = own_modules(vars(self.algorithm), self.algorithm.learning_rates, model, args)
        self._first_objects, self._first_values = self._attributes(), self._copies()

    def _attributes(self) -> dict[str, object]:
        apart = {"config", "trainer_state", "_logged_metrics", *self._modules}
        return {name: value for name, value in vars(self.algorithm).items() if name not in apart}

    def _copies(self) -> dict[str, Stored]:
        copies = {}
        for name, value in self._attributes().items():
            with suppress(TypeError):
                copies[name] = Stored.of(value)
        return copies

    def _changed_since(self, before: dict[str, Stored]) -> list[str]:
        return [name for name, now in self._copies().items() if name not in before or not now.equals(before[name])]

    def step_modules(self) -> None:
        for module in self._modules.values():
            module.step(self._processes)

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        self.algorithm.trainer_state = state

    def on_step_end(self, args: TrainingArguments, *_: object, **__: object) -> None:
        """Update the modules that the loss has reached, together with the policy."""
        if args.fp16 and any(module.has_gradients for module in self._modules.values()):
            raise PapoError("fp16 scales the gradients that the loss gives the algorithm's own modules; use bf16.")
        for name, value in self._attributes().items():  # the policy's own gradients are cleared by now
            weights = value.parameters() if isinstance(value, nn.Module) else [value]
            if any(isinstance(each, nn.Parameter) and each.grad is not None for each in weights):
                warnings.warn(
                    f"The algorithm made its {name} too late to be trained; do it in prepare().", stacklevel=1
                )
        self.step_modules()
        self._log("train")

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Undo afterwards whatever the algorithm has remembered in this block."""
        names, before = self._attributes().keys(), self._copies()
        yield
        for name in self._attributes().keys() - names:
            delattr(self.algorithm, name)
        for name in before.keys() & self._changed_since(before):
            setattr(self.algorithm, name, before[name].value(self._processes.device))
        self._log("eval")

    def _log(self, mode: str) -> None:
        values: defaultdict[str, list[float]] = defaultdict(list)
        for logged in gather_object([vars(self.algorithm).pop("_logged_metrics", {})]):
            for name, numbers in logged.items():
                values[name] += numbers
        for name, numbers in values.items():
            if name in _TRAINERS_METRICS or (name in self._metrics[mode] and name not in self._own_metrics):
                raise PapoError(f"The algorithm logs {name!r}, which the trainer logs too. Give it another name.")
            self._own_metrics.add(name)
            self._metrics[mode][name].append(fmean(numbers))

    def _file(self, folder: Path) -> Path:
        return folder / f"papo_algorithm_{self._processes.index}.safetensors"

    def save(self, folder: Path, write: Callable[..., None]) -> bool:
        """Write the state with `write(tensors, path)`, and say whether any process had one."""
        attributes, storable = self._attributes(), self._copies()
        for name in attributes.keys() - storable.keys():
            if attributes[name] is not self._first_objects.get(name):
                warnings.warn(
                    f"Checkpoints cannot hold the algorithm's {name}, so a resumed run will not have it. Keep state as "
                    "numbers, text, tensors, and lists or mappings of them.",
                    stacklevel=1,
                )
        if changed := {name: attributes[name] for name in self._changed_since(self._first_values)}:
            write(Stored.of(changed).for_file(), self._file(folder))
        learned = {name: module.state() for name, module in self._modules.items() if module.has_learned}
        if learned and self._processes.is_main:
            write(Stored.of(learned).for_file(), folder / _MODULES_FILE)
        return self._processes.any(bool(changed or learned))

    def load(self, folder: Path) -> None:
        def read(file: Path) -> dict[str, Any]:
            return Stored.from_file(load_file(file)).value(self._processes.device) if file.exists() else {}

        for name, state in read(folder / _MODULES_FILE).items():
            if name not in self._modules:
                raise PapoError(f"{folder} holds the algorithm's {name}, and this run has none. Restore its settings.")
            self._modules[name].load(**state)
        vars(self.algorithm).update(read(self._file(folder)))
