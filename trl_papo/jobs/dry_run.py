"""`trl-papo train --dry_run`: everything that can be checked before the GPUs are spent."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from transformers import AutoConfig, PreTrainedTokenizerBase, TrainerState

from trl_papo.algorithms import Algorithm
from trl_papo.algorithms.finding import build_algorithm
from trl_papo.config import PAPOConfig, needs_old_log_probs, needs_reference, process_weight
from trl_papo.data.chats import TEMPLATE_COLUMNS
from trl_papo.jobs.estimates import WEIGHTS, disk_bytes, memory_bytes, sizes_of
from trl_papo.jobs.reinforce import TrainingJob, plan_job
from trl_papo.models.checkpoints.hub import reading
from trl_papo.option import Settings
from trl_papo.preflight import RunPlan, plan_run
from trl_papo.rollout import find_rollout_mixin
from trl_papo.sampling.editing import most_post_steps
from trl_papo.tasks import Row
from trl_papo.tasks.base import Reward
from trl_papo.tasks.calling import call_reward
from trl_papo.training.rewards import RewardFunc, process_reward_indices, reads_trajectory, reward_names

# What a reward meets early in a run: nothing, and a reply that breaks off.
_SAMPLES = ("", "<reasoning>\n2 + 2 is")


@dataclass(frozen=True)
class Cost:
    """What a whole run will take. Forward passes are those of all processes, at most."""

    updates: int
    rollouts: int
    forward_passes: int
    disk_bytes: float
    gpu_bytes: float  # on each process


@dataclass(frozen=True)
class DryRun:
    job: TrainingJob
    cost: Cost
    text: str


def _call(reward: Reward, row: Row, tokenizer: PreTrainedTokenizerBase) -> list[float | None]:
    rows = [
        row
        | {"completion_ids": [*tokenizer(text, add_special_tokens=False).input_ids, tokenizer.eos_token_id or 0]}
        | ({"predictions": [text, text]} if reads_trajectory(reward) else {})
        for text in _SAMPLES
    ]
    return call_reward(reward, rows, _SAMPLES, TrainerState())


def _reward_lines(
    rewards: list[RewardFunc], args: PAPOConfig, row: Row, tokenizer: PreTrainedTokenizerBase
) -> list[str]:
    names = reward_names(rewards)
    on_predictions = process_reward_indices(rewards, names, args.outcome_only_rewards) if process_weight(args) else []
    lines = []
    for index, (name, reward) in enumerate(zip(names, rewards, strict=True)):
        if isinstance(reward, str):
            with reading(reward, "reward model's config"):
                AutoConfig.from_pretrained(reward, trust_remote_code=args.trust_remote_code)
        result = (
            "a reward model, not loaded" if isinstance(reward, str) else _call(cast(Reward, reward), row, tokenizer)
        )
        lines.append(f"  {name}: {result}" + ("" if index in on_predictions else "  (outcomes only)"))
    return lines


def _cost_lines(args: PAPOConfig, plan: RunPlan, rows: int) -> tuple[list[str], int, int]:
    """Give the lines on a run's work, its number of cycles, and the forward passes of a cycle on one process."""
    batch, group, mu = args.generation_batch_size, args.num_generations, args.num_iterations
    micro_batches = args.steps_per_generation * mu
    updates = micro_batches / args.gradient_accumulation_steps
    cycles = _updates(args, rows) / updates
    sampling, algorithm = plan.sampling, build_algorithm(args)
    chooses = type(algorithm).choose_steps is not Algorithm.choose_steps
    members = 1 if args.step_sampling == "per_group" or chooses else group
    states = algorithm.count_states(sampling, plan.family)
    scored = mu * states * members if process_weight(args) else 0
    steps = sampling.max_completion_length if sampling.confidence_threshold else sampling.diffusion_steps or 0
    steps += most_post_steps(sampling)
    known = math.gcd(micro_batches, args.gradient_accumulation_steps)  # come before a cycle's first update
    distinct = args.steps_per_generation if sampling.branches else micro_batches  # all updates share a tree's states
    passes = {
        "rollout": steps,
        "lookahead": args.lookahead_steps * scored * (args.lookahead_steps > 1),
        "finishing states": steps * args.sapo_num_completions * ("sapo_num_completions" in algorithm.settings),
        "value model (half with a backward pass)": 2 * args.steps_per_generation * states * args.tracerl_value_model,
        "old policy": min(distinct, micro_batches - known) * states * needs_old_log_probs(args),
        "reference policy": distinct * states * needs_reference(args),
        "update (each with a backward pass)": micro_batches * states,
    }
    lines = [
        "Batch arithmetic",
        f"  {args.world_size} processes × {args.per_device_train_batch_size} rows × {args.steps_per_generation} steps "
        f"per generation = {batch} rollouts a cycle = {batch // group} prompts × {group} generations",
        f"  {mu} iterations × {args.steps_per_generation} micro-batches / {args.gradient_accumulation_steps} "
        f"accumulated = {updates:g} updates a cycle",
        f"  {math.ceil(cycles)} cycles see {math.ceil(cycles) * (batch // group)} prompts, of {rows} training rows",
        f"  canvas {sampling.max_completion_length}, block {sampling.block_length}; at most {scored} predictions "
        "scored for each rollout",
        "",
        "Forward passes per cycle on each process, at most",
        *(f"  {count:>5}  {name}" for name, count in passes.items() if count),
        f"  {sum(passes.values()):>5}  in all",
    ]
    return lines, math.ceil(cycles), sum(passes.values())


def _size_lines(job: TrainingJob, plan: RunPlan, zero_stage: int | None) -> tuple[list[str], float, float]:
    """Give the lines on a run's size, and its bytes on the disk and on each GPU."""
    assert plan.checkpoint is not None
    args, sizes = job.args, sizes_of(plan.checkpoint, job.model.peft_config)
    dtype = args.model_init_kwargs.get("dtype") or "float32"
    dtype = plan.family.config.dtype or torch.bfloat16 if dtype == "auto" else dtype
    weight_bytes: float = (getattr(torch, dtype) if isinstance(dtype, str) else dtype).itemsize
    if job.quantization_config is not None:
        packed = 0.7 if job.quantization_config.load_in_4bit else 1.15  # with the embeddings and the head whole
        weight_bytes = packed + (weight_bytes - packed) * sizes.experts / max(1, sizes.frozen)  # and the experts
    read = [name for name in ("prompt", *TEMPLATE_COLUMNS) if name in job.train_dataset.column_names]
    sizes_in_text = [len(str(row)) for row in job.train_dataset.select_columns(read)]
    longest = job.train_dataset[sizes_in_text.index(max(sizes_in_text))]
    tokens = plan.images.checked_length(longest, *plan.tokenize([longest])) + plan.sampling.max_completion_length
    algorithm = build_algorithm(args)
    tokens *= algorithm.count_states(plan.sampling, plan.family) if algorithm.coupled else 1  # they share a pass
    memory = memory_bytes(sizes, args, weight_bytes, tokens, zero_stage)
    saves, disk = disk_bytes(sizes, args, _updates(args, len(job.train_dataset)), weight_bytes, zero_stage)
    lines = [
        f"Estimates, for {sizes.frozen + sizes.trained:,} weights of which {sizes.trained:,} are trained",
        f"  GPU memory on each process: about {sum(memory.values()) / 1e9:.1f} GB",
        *(f"    {size / 1e9:6.1f}  {name}" for name, size in memory.items() if size),
        *_fit_lines(memory),
        f"  Disk: about {disk / 1e9:.1f} GB, for {saves} checkpoints and the final model",
    ]
    return lines, disk, sum(memory.values())


def _fit_lines(memory: dict[str, float]) -> list[str]:
    seen = torch.cuda.is_available()
    room = torch.cuda.get_device_properties(0).total_memory if seen else 80e9
    if sum(memory.values()) <= room:
        return []
    cause = "Lower per_device_train_batch_size, set activation_checkpointing, or train an adapter."
    if memory[WEIGHTS] > room:
        cause = "Rollouts need all weights on each GPU, also under ZeRO-3, so more GPUs do not help."
    return [f"  THIS WILL NOT FIT in {'your' if seen else 'a'} GPU of {room / 1e9:.0f} GB. {cause}"]


def _updates(args: PAPOConfig, rows: int) -> int:
    cycles = args.num_train_epochs * (rows // (args.generation_batch_size // args.num_generations))
    in_epochs = cycles * args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps
    return args.max_steps if args.max_steps > 0 else math.ceil(in_epochs)


def dry_run(settings: Settings, processes: int, zero_stage: int | None) -> DryRun:
    """Check a run, and work out what it would do on that many processes."""
    job = plan_job(settings, config_class=type("PAPOConfig", (PAPOConfig,), {"world_size": processes}))
    args, row, tokenizer = job.args, job.train_dataset[0], job.tokenizer
    if args.rollout_mixin is not None:
        find_rollout_mixin(args.rollout_mixin)
    plan = plan_run(job.model.path, job.rewards, args, tokenizer, job.train_dataset, job.eval_dataset)
    (ids,) = plan.prompt_ids([row])
    work, cycles, passes = _cost_lines(args, plan, len(job.train_dataset))
    sizes, disk, memory = _size_lines(job, plan, zero_stage)
    updates = _updates(args, len(job.train_dataset))
    cost = Cost(updates, cycles * args.generation_batch_size, cycles * passes * processes, disk, memory)
    lines = [
        f"Model: {job.model.path} ({plan.family.name}); mask {plan.special.mask}, stops {plan.special.stops}",
        f"Algorithm: {args.algorithm}" + f", with {args.algorithm_kwargs}" * bool(args.algorithm_kwargs),
        *([f"chat_template_kwargs: {args.chat_template_kwargs}"] if args.chat_template_kwargs else []),
        "",
        f"The first prompt, as the model reads it ({len(ids)} tokens)",
        *(f"  | {line}" for line in plan.images.shown(ids).split("\n")),
        "",
        f"Rewards for the completions {_SAMPLES}",
        *_reward_lines(job.rewards, args, row, tokenizer),
        "",
        *work,
        "",
        *sizes,
        "",
        "The checks passed. No weights were loaded.",
    ]
    return DryRun(job, cost, "\n".join(lines))
