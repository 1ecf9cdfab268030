"""What can be checked and settled before any weights load."""

import os
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from datasets import Dataset, IterableDataset
from transformers import PreTrainedTokenizerBase

from trl_papo.config import process_weight
from trl_papo.errors import PapoError
from trl_papo.models import Family, SpecialTokens, family_of, load_tokenizer
from trl_papo.models.adapters import base_of
from trl_papo.models.loading import Checkpoint
from trl_papo.models.tokens import find_special_tokens
from trl_papo.sampling import SamplingConfig
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.training.prompts import check_prompts, tokenize_prompts
from trl_papo.training.rewards import process_reward_indices, reward_names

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
    """TRL reads every string as one. Here that is a folder or a hub id; any other is a name or a dotted path."""
    return os.path.isdir(name) or "/" in name or "-" in name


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


def check_output_dir(folder: str) -> None:
    nearest = next(path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise PapoError(f"Cannot write to output_dir={folder!r}: {nearest} is not a folder that you may write in.")


def plan_run(model: Any, rewards: list[Any], args: Any, tokenizer: Any, train_dataset: Any, eval_dataset: Any) -> Plan:
    check_output_dir(args.output_dir)
    if args.reward_weights is not None and len(args.reward_weights) != len(rewards):
        raise PapoError(f"reward_weights has {len(args.reward_weights)} entries for {len(rewards)} rewards.")
    if not process_reward_indices(rewards, reward_names(rewards), args.outcome_only_rewards) and process_weight(args):
        warnings.warn(
            "Every reward scores outcomes only, so there are no process rewards. If that is meant, set "
            "process_reward_weight to 0.",
            stacklevel=3,
        )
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
    steps = sampling.max_completion_length if sampling.confidence_threshold else sampling.diffusion_steps
    if args.process_reward_start_step >= (steps or 0):
        raise PapoError(
            f"process_reward_start_step={args.process_reward_start_step} is past the last of "
            f"{steps} denoising steps, so every process reward would be zero; lower it."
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
