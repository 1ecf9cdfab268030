"""Prepares the policy and the reference for training, around TRL's own set-up."""

import copy
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from accelerate import Accelerator
from peft import PeftConfig, PeftModel
from torch import nn
from transformers import PreTrainedModel, TrainingArguments
from trl import GRPOConfig, GRPOTrainer
from trl.models import prepare_deepspeed
from trl.trainer.callbacks import SyncRefModelCallback

from trl_papo.bridge.precision import adapter_unrounded, keep_updates_from_rounding_away, run_in_float32
from trl_papo.bridge.zero import zero_stage
from trl_papo.errors import PapoError
from trl_papo.models import family_of, load_model
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.adapters.adapting import adapted
from trl_papo.models.adapters.targets import warn_of_idle_patterns
from trl_papo.models.scoring.policy import RoutedForward, has_dropout
from trl_papo.models.twin import trained_copy
from trl_papo.option import Settings
from trl_papo.replacing import replaced
from trl_papo.training.reference import StartingWeights


def load_options(args: GRPOConfig) -> Settings:
    """Give the arguments of `from_pretrained`. As in TRL, the dtype is float32 by default."""
    return placed({"dtype": "float32", **(args.model_init_kwargs or {})}, args)


def placed(options: Settings, args: TrainingArguments) -> Settings:
    """Add where each weight goes as it is read, so that the host never holds the model. ZeRO-3 places its own."""
    plugin = args.deepspeed_plugin
    if options.get("device_map") is not None and args.world_size == 1 and plugin is None:
        return options
    if args.device.type == "cpu" or getattr(plugin, "zero_stage", None) == 3:
        return {**options, "device_map": None}
    if plugin is not None and (args.bf16 or args.fp16):  # DeepSpeed will cast them, and wider ones may not fit
        options = {**options, "dtype": "bfloat16" if args.bf16 else "float16"}
    return {**options, "device_map": {"": args.device}}


def prepared(
    model: Model,
    peft_config: PeftConfig | None,
    args: TrainingArguments,
    mask_id: int,
    block_length: int,
    was_named: bool,
) -> Model:
    """With its adapter, with what it is trained with in its config, and with our passes running as its `forward`."""
    base = base_of(model)
    if (family := family_of(base.config)).masks:
        base.config.mask_token_id = mask_id
    family.remember_block_length(block_length)
    if not isinstance(base.forward, RoutedForward):
        base.forward = RoutedForward(base.forward)
    warn_of_idle_patterns(base, "optim_target_modules", args.optim_target_modules)
    quantization = getattr(base.config, "quantization_config", None)
    warn_of_idle_patterns(base, "llm_int8_skip_modules", getattr(quantization, "llm_int8_skip_modules", None))
    model = adapted(model, peft_config, was_named, zero3=getattr(args.deepspeed_plugin, "zero_stage", None) == 3)
    check_trainable(model)
    return model


@contextmanager
def hidden_from_trl(model: Model, args: GRPOConfig, was_named: bool) -> Iterator[None]:
    """Hides from `GRPOTrainer.__init__` what it would get wrong. The functions below do those parts."""
    base = base_of(model)
    if args.pad_to_multiple_of == "auto":  # it is for cuDNN's attention, which is not used
        args.pad_to_multiple_of = None
    find_head = base.get_output_embeddings
    with ExitStack() as stack:
        stack.enter_context(adapter_unrounded(model))
        # TRL's fused head reads `lm_head.weight` directly, so it refuses an adapter there. Ours calls the module.
        stack.enter_context(
            replaced(base, get_output_embeddings=lambda: getattr(find_head(), "base_layer", find_head()))
        )
        # Its float32 head assumes a causal model's names. SIGTERM always saves here, and between two updates.
        stack.enter_context(replaced(args, cast_lm_head_to_fp32=False, enable_jit_checkpoint=False))
        if args.beta:
            # It would load a reference by name, with hub code and without any change made in memory. Of an adapter
            # it would copy only some kinds of weight, and only under the name "default".
            stack.enter_context(replaced(args, beta=0.0, sync_ref_model=False))
        if was_named:  # we have loaded it, with the `model_init_kwargs` that TRL would say are ignored
            logger = logging.getLogger("trl.trainer.grpo_trainer")
            logger.addFilter(_is_not_about_init_kwargs)
            stack.callback(logger.removeFilter, _is_not_about_init_kwargs)
        yield


def _is_not_about_init_kwargs(record: logging.LogRecord) -> bool:
    return "`model_init_kwargs` will be ignored" not in record.getMessage()


def _reference_copy(model: PreTrainedModel, args: GRPOConfig) -> PreTrainedModel:
    if any(hasattr(parameter, "ds_id") for parameter in model.parameters()):  # ZeRO-3 has split it already
        return load_model(model.config.name_or_path, **load_options(args))
    reference = copy.deepcopy(model)
    vars(reference).pop("forward", None)  # a replacement that would still act on the original
    return reference


def add_reference(trainer: GRPOTrainer, wanted: bool) -> StartingWeights | None:
    """The KL reference is the model as it is now: a copy of it, or with an adapter the weights that are returned."""
    args, accelerator = trainer.args, trainer.accelerator
    trainer.beta = args.beta if wanted else 0.0  # with a beta, TRL looks for a reference
    if not wanted:
        return None
    if isinstance(model := getattr(trainer.model, "_orig_mod", trainer.model), PeftModel):
        if args.sync_ref_model:
            raise PapoError("sync_ref_model does not work with an adapter, as in TRL. Leave it unset.")
        return StartingWeights.of(model, trained_copy(model))
    reference = _reference_copy(trainer.model, args)
    if trainer.is_deepspeed_enabled:
        trainer.ref_model = prepare_deepspeed(reference, accelerator)
    else:
        trainer.ref_model = accelerator.prepare_model(reference, evaluation_mode=True)
    if args.sync_ref_model:
        trainer.add_callback(SyncRefModelCallback(ref_model=trainer.ref_model, accelerator=accelerator))
    return None


def check_trainable(model: Model) -> None:
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise PapoError(
            "The model has no trainable parameter. Pass peft_config for a new adapter; load an existing one with "
            "trl_papo.load_model, or with PeftModel.from_pretrained(..., is_trainable=True)."
        )


def check_models(model: Model, accelerator: Accelerator, args: GRPOConfig) -> None:
    """What can only be judged once TRL has added the adapter and made the accelerator."""
    if str(accelerator.distributed_type).endswith("FSDP"):
        raise PapoError("FSDP is not supported; launch with DDP or DeepSpeed ZeRO.")
    zero3 = zero_stage(accelerator) == 3
    if not isinstance(base_of(model).get_output_embeddings(), torch.nn.Linear) and (zero3 or args.cast_lm_head_to_fp32):
        raise PapoError(
            "An adapter on the output head works neither with ZeRO-3 nor with cast_lm_head_to_fp32. In LLaDA the "
            "target 'ff_out' also matches the head."
        )
    if not (zero3 or args.ds3_gather_for_generation):
        warnings.warn("ds3_gather_for_generation has no effect without ZeRO-3; every weight is whole.", stacklevel=3)
    if has_dropout(model) and (args.beta or args.num_iterations > 1):
        warnings.warn(
            "Dropout is on in the update and off in the old and reference policies, so the first ratio is not 1. "
            "Set disable_dropout=True, as PAPOConfig does.",
            stacklevel=3,
        )


def finish_models(
    model: Model, reference: nn.Module | None, accelerator: Accelerator, args: GRPOConfig, stops: Sequence[int]
) -> None:
    keep_updates_from_rounding_away(model, accelerator)
    # TRL adds the last special token after a reply, which in LLaDA's template belongs to the next turn's header.
    base_of(model).generation_config.eos_token_id = list(stops) or None
    if args.cast_lm_head_to_fp32:
        for owner in filter(None, (model, reference)):
            run_in_float32(base_of(accelerator.unwrap_model(owner)).get_output_embeddings())
