"""The settings that name a model, and those of an evaluation."""

import os
import warnings
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import torch
from transformers import BitsAndBytesConfig

from trl_papo.errors import PapoError
from trl_papo.evaluation import blind
from trl_papo.models.adapters import Model
from trl_papo.models.checkpoints.hub import locate
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.vision.reading import ImageOptions
from trl_papo.option import option
from trl_papo.runs.folder import RunFolder
from trl_papo.training.devices import has_accelerator, refuse_idle_gpu

PUBLISHED_LENGTHS = (128, 256, 512)


@dataclass(kw_only=True)
class LoadOptions:
    model_name_or_path: str = field(metadata={"help": "A model or an adapter, as a folder or a hub id."})
    model_revision: str | None = option(None, "The branch, tag or commit of a hub id.")
    dtype: str = option("auto", "auto is the checkpoint's own.", ("auto", "bfloat16", "float16", "float32"))

    def open(self) -> Checkpoint:
        """Open the model. A run that has not finished stands for its last checkpoint."""
        (run := RunFolder.open(locate(self.model_name_or_path))).check_one_model()
        if not run.has_model and (last := run.later_checkpoint):
            warnings.warn(f"The run in {run.path} has no final model yet, so {last.name} is used.", stacklevel=2)
            return Checkpoint.open(last)
        return Checkpoint.open(self.model_name_or_path, revision=self.model_revision)

    def dtype_of(self, checkpoint: Checkpoint) -> str:
        """The dtype's name, known before the weights load."""
        return str(checkpoint.dtype()).removeprefix("torch.") if self.dtype == "auto" else self.dtype

    def load(self, checkpoint: Checkpoint, device: torch.device, **more: object) -> Model:
        placement = {} if device.type == "cpu" else {"device_map": {"": device}}
        return checkpoint.load(dtype=getattr(torch, self.dtype_of(checkpoint)), **placement, **more)


@dataclass(kw_only=True)
class DeviceOptions(ImageOptions, LoadOptions):
    use_cpu: bool = option(False, "Run on the CPU, even if the machine has a GPU.")
    load_in_4bit: bool = option(False, "Load the base model in 4 bits (NF4), as training does with this setting.")

    def open(self) -> Checkpoint:
        self.check_ready()
        return super().open()

    def check_ready(self) -> None:
        if self.load_in_4bit and find_spec("bitsandbytes") is None:
            raise PapoError("load_in_4bit needs bitsandbytes: install trl-papo with its [quantization] extra.")

    def load(self, checkpoint: Checkpoint, device: torch.device, **more: object) -> Model:
        if self.load_in_4bit:
            more["quantization_config"] = BitsAndBytesConfig(
                load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=self.dtype_of(checkpoint)
            )
        return super().load(checkpoint, device, **more)

    @property
    def on_cpu(self) -> bool:
        refuse_idle_gpu(self.use_cpu)
        return self.use_cpu or not has_accelerator()

    @property
    def device(self) -> torch.device:
        """This process's."""
        kind = None if self.on_cpu else torch.accelerator.current_accelerator()
        return torch.device("cpu") if kind is None else torch.device(kind.type, int(os.environ.get("LOCAL_RANK", 0)))


@dataclass(kw_only=True)
class EvalOptions(DeviceOptions):
    model_name_or_path: str = field(metadata={"help": "A model, an adapter, or a run's folder with its checkpoints."})
    output_dir: str | None = option(None, "Unset: RUN/eval/TASK for a training run, else runs/eval/MODEL-TASK.")
    lengths: list[int] = field(default_factory=lambda: list(PUBLISHED_LENGTHS), metadata={"help": "Canvas lengths."})
    num_generations: int = option(1, "Samples of each row, for pass@k and a majority vote. They need a temperature.")
    limit: int | None = option(None, "Use only the first rows of each split.")
    per_device_eval_batch_size: int = option(8, "Prompts in one forward pass.")
    prefill: str | None = option(None, "The reply's first characters; '' for none. Unset: the task's.")
    validation_dataset_name: str | None = option(
        None, "The data on which a run's checkpoint is chosen. Unset: the task's validation rows."
    )
    reward_funcs: list[str] | None = option(None, "Rewards to report: built-in names, file.py:name, or reward models.")
    reward_weights: list[float] | None = option(None, "Their weights in the total. Unset: 1 each.")
    chat_template_kwargs: dict[str, Any] | None = option(None, "Passed to the model's chat template.")
    checkpoints: list[str] | None = option(None, "Score only these checkpoints of a run: updates, or `last`.")
    best_checkpoints: int | None = option(None, "Score only this many checkpoints, the best by the training log.")
    with_start: bool = option(False, "Also score the model that the run started from.")
    with_validation: bool = option(False, "Also score the validation rows where no checkpoint is chosen on them.")
    prompt_blind_replies: int | None = option(None, blind.HELP)
    dry_run: bool = option(False, "Check everything but the weights, and say how much work there is.")

    def __post_init__(self) -> None:
        if not self.lengths or min(self.lengths) < 1:
            raise PapoError(f"lengths={self.lengths} must hold one or more lengths of at least 1.")
        for name in ("limit", "num_generations", "per_device_eval_batch_size", "best_checkpoints"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise PapoError(f"{name}={value} must be at least 1.")
        blind.check_count(self.prompt_blind_replies)
        self.check_ready()
        # The longest goes first, so that a batch that does not fit in memory fails before anything is saved.
        self.lengths = sorted(set(self.lengths), reverse=True)
