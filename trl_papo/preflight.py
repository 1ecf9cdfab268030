"""What can be checked and settled before any weights load."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeAlias

from datasets import Dataset, IterableDataset
from peft import PeftConfig
from transformers import BitsAndBytesConfig, GenerationConfig, PreTrainedTokenizerBase, set_seed

from trl_papo.algorithms.checks import check_suits
from trl_papo.algorithms.finding import build_algorithm
from trl_papo.bridge import setup
from trl_papo.bridge.trackers import check_trackers
from trl_papo.config import PAPOConfig, process_weight
from trl_papo.data.images import with_text_prompt
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.handover.taught import template_kwargs_for
from trl_papo.models import Family, SpecialTokens, family_of, load_tokenizer
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.checkpoints.hub import locate
from trl_papo.models.checkpoints.loading import Checkpoint, keep_4bit_trainable
from trl_papo.models.prompts import prompt_format, tokenize_prompts
from trl_papo.models.tokens import find_special_tokens, remember_special_tokens
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.runs.folder import RunFolder
from trl_papo.sampling import SamplingConfig
from trl_papo.sampling.editing import most_steps
from trl_papo.sampling.stream import has_small_steps
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.tasks.registry import is_reward_model
from trl_papo.training.prompts import check_prompts, dataset_digests, undecoded
from trl_papo.training.rewards import (
    RewardFunc,
    process_reward_indices,
    reads_trajectory,
    reward_names,
    warn_of_broken_groups,
)

Data: TypeAlias = Dataset | IterableDataset

REFUSED_ARGUMENTS = {
    "tools": "a canvas is filled in at once, so there is no point at which a tool could be called",
    "environment_factory": "an environment is driven by tool calls, which a canvas has no point for",
    "rollout_func": "it returns no trajectory to replay; subclass DiffusionRolloutMixin and set rollout_mixin",
}


def refuse_arguments(**given: object) -> None:
    for name, reason in REFUSED_ARGUMENTS.items():
        if given[name]:
            raise PapoError(f"{name} is not supported: {reason}.")


def model_name(model: str | Model) -> str:
    return os.path.basename(
        os.path.normpath(model if isinstance(model, str) else getattr(model, "name_or_path", "") or "model")
    )


def resolve_rewards(
    reward_funcs: RewardFunc | Sequence[RewardFunc] | None, options: TaskOptions | None = None
) -> list[RewardFunc]:
    """A new list in which built-in names and dotted paths have become callables."""
    if not reward_funcs:
        raise PapoError("There is no reward: set reward_funcs, or name a task.")
    given = reward_funcs if isinstance(reward_funcs, Sequence) and not isinstance(reward_funcs, str) else [reward_funcs]
    listed = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in given]
    if others := [item for item in listed if not (isinstance(item, str) or callable(item))]:
        raise PapoError(f"reward_funcs must hold functions, reward models or their names, not {others[0]!r:.80}.")
    return [
        resolve_reward(item, options or TaskOptions()) if isinstance(item, str) and not is_reward_model(item) else item
        for item in listed
    ]


@dataclass(frozen=True)
class RunPlan:
    """What is known of a run before weights load."""

    checkpoint: Checkpoint | None  # None for a model that is already in memory
    family: Family
    tokenizer: PreTrainedTokenizerBase
    special: SpecialTokens
    sampling: SamplingConfig  # resolved
    tokenize: Callable[[Sequence[Row]], list[list[int]]]  # the rows' text, without their pictures
    check_prompts: Callable[[Data, str], None]
    digests: dict[str, str | None]  # of the training rows
    prompt_format: str
    images: ImagePrompts

    def prompt_ids(self, rows: Sequence[Row]) -> list[list[int]]:
        return self.images.before(rows, self.tokenize(rows))

    def model(
        self,
        given: str | Model,
        args: PAPOConfig,
        quantization_config: BitsAndBytesConfig | None,
        peft_config: PeftConfig | None,
    ) -> Model:
        """Loaded if it was named, and ready to be trained."""
        options = setup.load_options(args)
        if quantization_config is not None:
            if self.checkpoint is None:
                raise PapoError("quantization_config cannot apply to a model that is loaded; pass it to load_model.")
            if options.setdefault("quantization_config", quantization_config) is not quantization_config:
                raise PapoError("quantization_config is set both as an argument and in model_init_kwargs; keep one.")
        model = given if self.checkpoint is None else self.checkpoint.load(**options)
        keep_4bit_trainable(model)
        if getattr(base := base_of(model), "generation_config", None) is None:
            base.generation_config = GenerationConfig()  # TRL writes to it
        remember_special_tokens(base, self.tokenizer)
        set_seed(args.seed)  # for a new adapter's weights
        block_length = self.sampling.block_length or 0
        return setup.prepared(model, peft_config, args, self.special.mask, block_length, self.checkpoint is not None)


def plan_run(
    model: str | Model,
    rewards: list[RewardFunc],
    args: PAPOConfig,
    tokenizer: PreTrainedTokenizerBase | None,
    train_dataset: Data | None,
    eval_dataset: Data | dict[str, Data] | None,
) -> RunPlan:
    RunFolder(Path(args.output_dir)).check_writable()
    check_trackers(args)
    if args.reward_weights is not None and len(args.reward_weights) != len(rewards):
        raise PapoError(f"reward_weights has {len(args.reward_weights)} entries for {len(rewards)} rewards.")
    on_predictions = process_reward_indices(rewards, reward_names(rewards), args.outcome_only_rewards)
    if process_weight(args) and args.outcome_only_rewards is None and args.process_index == 0:
        warn_of_broken_groups([rewards[index] for index in on_predictions])
    if process_weight(args) and not on_predictions:
        warnings.warn(
            "Every reward scores outcomes only, so there are no process rewards. If that is meant, set "
            "process_reward_weight to 0.",
            stacklevel=3,
        )
    if tokenizer is not None and not isinstance(tokenizer, PreTrainedTokenizerBase):
        raise PapoError(f"processing_class must be a tokenizer, not a {type(tokenizer).__name__}.")
    checkpoint = None
    if isinstance(model, str):
        RunFolder.open(locate(model)).check_one_model()
        checkpoint = Checkpoint.open(model, **(args.model_init_kwargs or {}))
        family, tokenizer = checkpoint.family, tokenizer or checkpoint.tokenizer()
        special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
    elif not hasattr(model, "config"):
        raise PapoError(f"model must be a folder, a hub id or a loaded model, not a {type(model).__name__}.")
    else:
        family, tokenizer = family_of(model.config), tokenizer or load_tokenizer(model.config.name_or_path)
        family.check(base_of(model))
        family.learn_from(tokenizer)
        generation = getattr(base_of(model), "generation_config", None)
        special = find_special_tokens(model.config, generation, tokenizer, args.mask_token_id)
    algorithm = build_algorithm(args)
    check_suits(algorithm, family)
    sampling = algorithm.sampling(SamplingConfig.shared_with(args)).resolved(family)
    algorithm.count_states(sampling, family)
    if (args.rollout_batch_size or 0) % (leaves := math.prod(sampling.branches)):
        raise PapoError(f"rollout_batch_size={args.rollout_batch_size} must hold whole trees, of {leaves} leaves each.")
    if args.compile_rollouts and not has_small_steps(family, sampling):
        raise PapoError(
            "compile_rollouts would have no effect. It needs a block-diffusion model or kv_cache='dual', with this "
            "package's own layers and attention, and rollouts that neither edit nor branch. Leave it unset."
        )
    if args.process_reward_start_step >= (steps := most_steps(sampling)):
        raise PapoError(
            f"process_reward_start_step={args.process_reward_start_step} is past the last of "
            f"{steps} denoising steps, so every process reward would be zero; lower it."
        )

    if not isinstance(train_dataset, Dataset | IterableDataset):
        raise PapoError(f"train_dataset must be a Dataset or an IterableDataset, not {type(train_dataset).__name__}.")
    prompts = args.generation_batch_size // args.num_generations
    first = list(islice(undecoded(train_dataset), prompts))
    if (rows := len(first)) < prompts:
        raise PapoError(
            f"train_dataset has {rows} rows, and one rollout cycle takes {prompts} prompts (generation_batch_size="
            f"{args.generation_batch_size} / num_generations={args.num_generations}). Add rows or shrink the batch."
        )
    args.chat_template_kwargs = template_kwargs_for(args, checkpoint or family.config.name_or_path)

    def tokenize(rows: Sequence[Row]) -> list[list[int]]:
        texts = [with_text_prompt(row)["prompt"] for row in rows]
        return tokenize_prompts(texts, tokenizer, family, special, args.chat_template_kwargs, rows)

    outgrown = len(tokenizer) > family.vocabulary
    images = ImagePrompts(family, tokenizer, args, args.device)
    check = partial(
        check_prompts,
        tokenize=tokenize,
        family=family,
        canvas=sampling.max_completion_length,
        images=images,
        tokenize_all=outgrown,
    )
    if any(map(reads_trajectory, rewards)) and "predictions" in (train_dataset.column_names or ()):
        raise PapoError("train_dataset has a column 'predictions', and a reward asks for each step's; rename it.")
    for dataset in eval_dataset.values() if isinstance(eval_dataset, dict) else [eval_dataset]:
        if dataset is not None:
            check(dataset, "eval_dataset")
    check(train_dataset, "train_dataset")
    return RunPlan(
        checkpoint,
        family,
        tokenizer,
        special,
        sampling,
        tokenize,
        check,
        dataset_digests(train_dataset),
        prompt_format(first[0]["prompt"]),
        images,
    )
