"""Prepares the policy and the reference for training, around TRL's own set-up."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from peft import PeftModel
from transformers import GenerationConfig

from trl_papo.errors import PapoError
from trl_papo.models import family_of, load_model
from trl_papo.models.adapters import base_of, new_adapter_config, save_block_length_too
from trl_papo.models.loading import keep_4bit_trainable
from trl_papo.models.policy import RoutedForward
from trl_papo.models.tokens import remember_special_tokens
from trl_papo.training.plan import Plan
from trl_papo.training.precision import keep_updates_from_rounding_away, run_in_float32


def _load_options(args: Any) -> dict[str, Any]:
    """As in TRL: float32 by default, and on several processes a whole model for each."""
    options = {"dtype": "float32", **(args.model_init_kwargs or {})}
    return {**options, "device_map": None} if args.world_size > 1 or args.deepspeed_plugin else options


def prepare_model(model: Any, plan: Plan, args: Any, quantization_config: Any, peft_config: Any) -> tuple[Any, Any]:
    """The loaded model, and the adapter that TRL should add to it, if any."""
    if plan.checkpoint is not None:
        quantized = {} if quantization_config is None else {"quantization_config": quantization_config}
        model = plan.checkpoint.load(**{**_load_options(args), **quantized})
    elif quantization_config is not None:
        raise PapoError("quantization_config cannot apply to a model that is already loaded; pass it to load_model.")
    else:
        keep_4bit_trainable(model)
    if args.pad_to_multiple_of == "auto":  # it is for cuDNN's attention, which is not used
        args.pad_to_multiple_of = None
    base = base_of(model)
    if getattr(base, "generation_config", None) is None:
        base.generation_config = GenerationConfig()  # TRL writes to it
    remember_special_tokens(base, plan.tokenizer)
    base.config.mask_token_id = plan.special.mask
    family_of(base.config).remember_block_length(plan.sampling.block_length or 0)
    route_forward(base)
    return model, new_adapter_config(model, peft_config)


def route_forward(base: Any) -> None:
    if not isinstance(base.forward, RoutedForward):
        base.forward = RoutedForward(base.forward)


def reference_copy(model: Any, args: Any) -> Any:
    """The KL reference of full fine-tuning: the model as it is at the start."""
    if any(hasattr(parameter, "ds_id") for parameter in model.parameters()):  # ZeRO-3 has split it already
        return load_model(model.config.name_or_path, **_load_options(args))
    reference = copy.deepcopy(model)
    for name in ("forward", "get_output_embeddings"):  # replacements that would still act on the original
        vars(reference).pop(name, None)
    return reference


@contextmanager
def hidden_from_trl(model: Any, args: Any) -> Iterator[None]:
    """TRL's fused head reads `lm_head.weight` directly, so it refuses an adapter there. Ours calls the module."""
    base = base_of(model)
    find_head = base.get_output_embeddings
    with (
        patch.object(base, "get_output_embeddings", lambda: getattr(find_head(), "base_layer", find_head())),
        patch.object(args, "cast_lm_head_to_fp32", False),
        patch.object(args, "enable_jit_checkpoint", False),  # SIGTERM always saves here, and between two updates
    ):
        yield


def check_trainable(model: Any) -> None:
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise PapoError(
            "The model has no trainable parameter. Pass peft_config for a new adapter; load an existing one with "
            "trl_papo.load_model, or with PeftModel.from_pretrained(..., is_trainable=True)."
        )


def check_models(model: Any, accelerator: Any, args: Any) -> None:
    """What can only be judged once TRL has added the adapter and made the accelerator."""
    check_trainable(model)
    if str(accelerator.distributed_type).endswith("FSDP"):
        raise PapoError("FSDP is not supported; launch with DDP or DeepSpeed ZeRO.")
    zero3 = getattr(accelerator.state.deepspeed_plugin, "zero_stage", None) == 3
    if not isinstance(base_of(model).get_output_embeddings(), torch.nn.Linear) and (zero3 or args.cast_lm_head_to_fp32):
        raise PapoError(
            "An adapter on the output head works neither with ZeRO-3 nor with cast_lm_head_to_fp32. In LLaDA the "
            "target 'ff_out' also matches the head."
        )
    drops = any(isinstance(module, torch.nn.Dropout) and module.p for module in model.modules())
    if drops and (args.beta or args.num_iterations > 1):
        warnings.warn(
            "Dropout is on in the update and off in the old and reference policies, so the first ratio is not 1. "
            "Set disable_dropout=True, as PAPOConfig does.",
            stacklevel=3,
        )


def finish_models(model: Any, reference: Any, accelerator: Any, args: Any, plan: Plan) -> None:
    keep_updates_from_rounding_away(model, accelerator)
    # TRL adds the last special token after a reply, which in LLaDA's template belongs to the next turn's header.
    base_of(model).generation_config.eos_token_id = list(plan.special.stops) or None
    if isinstance(model, PeftModel):
        save_block_length_too(model)
    if args.cast_lm_head_to_fp32:
        for owner in filter(None, (model, reference)):
            run_in_float32(base_of(accelerator.unwrap_model(owner)).get_output_embeddings())
