"""The dtypes of the trained weights and of the head."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from accelerate import Accelerator
from peft import PeftModel
from torch import nn

from trl_papo.models.adapters import Model


@contextmanager
def adapter_unrounded(model: Model) -> Iterator[None]:
    """Over a quantised base, TRL's set-up rounds a loaded adapter to bf16, and not its reference copy."""
    loaded = [(weight, weight.data) for weight in model.parameters() if weight.requires_grad]
    yield
    if isinstance(model, PeftModel):
        for weight, data in loaded:
            if weight.dtype != data.dtype:
                weight.data = data.to(weight.device)


def run_in_float32(head: nn.Module) -> None:
    head.forward = partial(_project_in_float32, head, {})


def _project_in_float32(
    head: nn.Module, copies: dict[torch.device, torch.Tensor], hidden: torch.Tensor
) -> torch.Tensor:
    assert isinstance(head, nn.Linear)
    weight: torch.Tensor = head.weight
    if weight.requires_grad or hasattr(weight, "ds_id"):
        weight = weight.float()
    else:  # frozen, so one copy serves every chunk
        if weight.device not in copies:
            copies[weight.device] = weight.detach().float()
        weight = copies[weight.device]
    with torch.autocast(hidden.device.type, enabled=False):
        return torch.nn.functional.linear(hidden.float(), weight, None if head.bias is None else head.bias.float())


def keep_updates_from_rounding_away(model: Model, accelerator: Accelerator) -> None:
    """A step of 3e-6 is lost on most 16-bit weights. Only DeepSpeed keeps float32 copies of them."""
    narrow = [weight for weight in model.parameters() if weight.requires_grad and weight.element_size() < 4]
    if not narrow or accelerator.state.deepspeed_plugin is not None:
        return
    if isinstance(model, PeftModel):
        for weight in narrow:
            weight.data = weight.data.float()
    else:
        warnings.warn(
            f"The trained weights are {narrow[0].dtype}, in which small updates round away. Load the model in float32 "
            "(bf16 still sets the arithmetic), use LoRA, or launch with accelerate_config zero2.",
            stacklevel=3,
        )
