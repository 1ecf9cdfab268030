"""What DeepSpeed ZeRO needs done, or checked, around TRL and transformers."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from transformers import TrainingArguments
from trl.models.utils import unwrap_model_for_generation

from trl_papo.errors import PapoError


def zero_stage(accelerator: Accelerator) -> int | None:
    return getattr(accelerator.state.deepspeed_plugin, "zero_stage", None)


@contextmanager
def gathered(model: object, accelerator: Accelerator) -> Iterator[None]:
    """Under ZeRO-3, whole weights on every process: until the block ends, a forward pass is no collective call."""
    if hasattr(model, "zero_optimization_stage") and model.zero_optimization_stage() == 3:
        with unwrap_model_for_generation(model, accelerator):
            yield
    else:
        yield


@torch.no_grad()
def load_weights(model: nn.Module, saved: dict[str, Tensor]) -> None:
    """Also where ZeRO-3 has split them."""
    for name, weight in model.named_parameters():
        if hasattr(weight, "ds_id"):
            import deepspeed

            with deepspeed.zero.GatheredParameters([weight], modifier_rank=0):
                weight.copy_(saved[name])
        else:
            weight.copy_(saved[name])


def check_engine(engine: object, args: TrainingArguments) -> None:
    """A DeepSpeed config that leaves these out makes its own defaults win, in silence."""
    for ours, theirs in (("max_grad_norm", "gradient_clipping"), ("gradient_accumulation_steps",) * 2):
        if (used := getattr(engine, theirs)()) != (wanted := getattr(args, ours) or 0):
            raise PapoError(
                f'{ours}={wanted}, but DeepSpeed would use {used}. Set "{theirs}": "auto" in the DeepSpeed config.'
            )
