"""Everything before the first step: checks that need no weights, then the models."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import torch
from datasets import Dataset, IterableDataset
from peft import PeftModel
from transformers import GenerationConfig, PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models import Family, SpecialTokens, family_of, load_model, load_tokenizer
from trl_papo.models.adapters import base_of, new_adapter_config, save_block_length_too
from trl_papo.models.loading import Checkpoint, keep_4bit_trainable
from trl_papo.models.policy import RoutedForward
from trl_papo.models.tokens import find_special_tokens, remember_special_tokens
from trl_papo.sampling import SamplingConfig
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.training.prompts import check_prompts, tokenize_prompts

REFUSED_ARGUMENTS = {
    "tools": "a canvas is filled in at once, so there is no point at which a tool could be called",
    "environment_factory": "an environment is driven by tool calls, which a canvas has no point for",
    "rollout_func": "it returns no trajectory to replay; subclass DiffusionRolloutMixin and set rollout_mixin",
}


def refuse_arguments(**given: Any) -> None:
    for name, reason in REFUSED_ARGUMENTS.items():
        if given[name]:
            raise PapoError(f"{name} is not supported: {reason}.")


def model_name(model: Any) -> str:
    return os.path.basename(os.path.normpath(model if isinstance(model, str) else model.config.name_or_path or "model"))


def is_reward_model(name: str) -> bool:
    """TRL reads every string as a reward model. That holds for a folder, or a hub id that is no importable path."""
    module = name.replace(":", ".").partition(".")[0]
    importable = module.isidentifier() and (
        os.path.exists(module) or os.path.exists(f"{module}.py") or find_spec(module)
    )
    return os.path.isdir(name) or "/" in name or ("-" in name and not importable)


def resolve_rewards(reward_funcs: Any, options: TaskOptions | None = None) -> list[Any]:
    """A new list in which built-in names and dotted paths have become callables."""
    if not reward_funcs:
        raise PapoError("There is no reward: set reward_funcs, or name a task.")
    return [
        resolve_reward(item, options or TaskOptions()) if isinstance(item, str) and not is_reward_model(item) else item
        for item in (reward_funcs if isinstance(reward_funcs, list | tuple) else [reward_funcs])
    ]


@dataclass(frozen=True)
class Plan:
    """What is known of a run before weights load."""

    checkpoint: Checkpoint | None  # None for a model that is already in memory
    family: Family
    tokenizer: Any
    special: SpecialTokens
    sampling: SamplingConfig  # resolved
    data_digest: str | None


def plan_run(model: Any, args: Any, tokenizer: Any, train_dataset: Any, eval_dataset: Any) -> Plan:
    if tokenizer is not None and not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise PapoError(f"processing_class must be a tokenizer, not a {type(tokenizer).__name__}.")
    checkpoint = None
    if isinstance(model, str):
        checkpoint = Checkpoint.open(model, **(args.model_init_kwargs or {}))
        family, tokenizer = checkpoint.family, tokenizer or checkpoint.tokenizer()
        special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
    else:
        family, tokenizer = family_of(model.config), tokenizer or load_tokenizer(model.config.name_or_path)
        family.check(base_of(model))
        generation = getattr(base_of(model), "generation_config", None)
        special = find_special_tokens(model.config, generation, tokenizer, args.mask_token_id)
    sampling = SamplingConfig.shared_with(args).resolved(family)
    if args.process_reward_start_step >= (sampling.diffusion_steps or 0) and sampling.confidence_threshold is None:
        raise PapoError(
            f"process_reward_start_step={args.process_reward_start_step} is past the last of "
            f"{sampling.diffusion_steps} denoising steps, so every process reward would be zero; lower it."
        )

    if not isinstance(train_dataset, Dataset | IterableDataset):
        raise PapoError(f"train_dataset must be a Dataset or an IterableDataset, not {type(train_dataset).__name__}.")
    prompts = args.generation_batch_size // args.num_generations
    rows = len(train_dataset) if isinstance(train_dataset, Dataset) else len(list(train_dataset.take(prompts)))
    if rows < prompts:
        raise PapoError(
            f"train_dataset has {rows} rows, and one rollout cycle takes {prompts} prompts (generation_batch_size="
            f"{args.generation_batch_size} / num_generations={args.num_generations}). Add rows or shrink the batch."
        )
    tokenize = partial(
        tokenize_prompts, tokenizer=tokenizer, family=family, special=special, template_kwargs=args.chat_template_kwargs
    )
    check = partial(check_prompts, tokenize=tokenize, family=family, canvas=sampling.max_completion_length)
    for dataset in eval_dataset.values() if isinstance(eval_dataset, dict) else [eval_dataset]:
        if dataset is not None:
            check(dataset, "eval_dataset")
    return Plan(checkpoint, family, tokenizer, special, sampling, check(train_dataset, "train_dataset"))


def _load_options(args: Any) -> dict[str, Any]:
    return {"dtype": "float32", **(args.model_init_kwargs or {})}  # TRL's default


def prepare_model(model: Any, plan: Plan, args: Any, quantization_config: Any, peft_config: Any) -> tuple[Any, Any]:
    """The loaded model, and the adapter that TRL should add to it, if any."""
    if plan.checkpoint is not None:
        quantized = {} if quantization_config is None else {"quantization_config": quantization_config}
        model = plan.checkpoint.load(**{**_load_options(args), **quantized})
    elif quantization_config is not None:
        raise PapoError("quantization_config cannot apply to a model that is already loaded; pass it to load_model.")
    base = base_of(model)
    if getattr(base, "generation_config", None) is None:
        base.generation_config = GenerationConfig()  # TRL writes to it
    remember_special_tokens(base, plan.tokenizer)
    base.config.mask_token_id = plan.special.mask
    family_of(base.config).remember_block_length(plan.sampling.block_length or 0)
    keep_4bit_trainable(base)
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


def _project_in_float32(head: Any, hidden: torch.Tensor) -> torch.Tensor:
    with torch.autocast(hidden.device.type, enabled=False):
        bias = None if head.bias is None else head.bias.float()
        return torch.nn.functional.linear(hidden.float(), head.weight.float(), bias)


def check_trainable(model: Any) -> None:
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise PapoError(
            "The model has no trainable parameter. Pass peft_config for a new adapter; load an existing one with "
            "trl_papo.load_model, or with PeftModel.from_pretrained(..., is_trainable=True)."
        )


def finish_models(model: Any, reference: Any, accelerator: Any, args: Any) -> None:
    check_trainable(model)
    if str(accelerator.distributed_type).endswith("FSDP"):
        raise PapoError("FSDP is not supported; launch with DDP or DeepSpeed ZeRO.")
    if isinstance(model, PeftModel):
        save_block_length_too(model)
    head = base_of(model).get_output_embeddings()
    zero3 = getattr(accelerator.state.deepspeed_plugin, "zero_stage", None) == 3
    if not isinstance(head, torch.nn.Linear) and (zero3 or args.cast_lm_head_to_fp32):
        raise PapoError(
            "An adapter on the output head works neither with ZeRO-3 nor with cast_lm_head_to_fp32. In LLaDA the "
            "target 'ff_out' also matches the head."
        )
    if args.cast_lm_head_to_fp32:
        for owner in filter(None, (model, reference)):
            head = base_of(accelerator.unwrap_model(owner)).get_output_embeddings()
            head.forward = partial(_project_in_float32, head)
