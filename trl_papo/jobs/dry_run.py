"""`trl-papo train --dry_run`: everything that can be checked before the GPUs are spent."""

import math
from dataclasses import dataclass
from typing import cast

import torch
from transformers import AutoConfig, PreTrainedTokenizerBase, TrainerState

from trl_papo.algorithms import Algorithm
from trl_papo.algorithms.finding import build_algorithm
from trl_papo.config import NEED_WHOLE_WEIGHTS, PAPOConfig, needs_old_log_probs, needs_reference, process_weight
from trl_papo.data.chats import TEMPLATE_COLUMNS
from trl_papo.jobs.estimates import (
    Launch,
    Load,
    Memory,
    Sizes,
    disk_bytes,
    memory_of,
    save_count,
    sizes_of,
    update_count,
)
from trl_papo.jobs.fitting import advice, fits, gpu_bytes
from trl_papo.jobs.reinforce import TrainingJob, plan_job
from trl_papo.models.checkpoints.hub import reading
from trl_papo.option import Settings, build
from trl_papo.preflight import RunPlan, plan_run
from trl_papo.rollout import find_rollout_mixin
from trl_papo.sampling.editing import most_steps
from trl_papo.sampling.stream import has_small_steps
from trl_papo.tasks import Row
from trl_papo.tasks.base import Reward
from trl_papo.tasks.calling import call_reward
from trl_papo.training.devices import cpu_has_bfloat16
from trl_papo.training.rewards import RewardFunc, process_reward_indices, reads_trajectory, reward_names

# What a reward meets early in a run: nothing, and a reply that breaks off.
_SAMPLES = ("", "<reasoning>\n2 + 2 is")
_WIDE = 512  # a narrower model spends too little of its time in matrix products to gain from faster ones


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
    misfit: str | None  # says that the run will not fit its GPUs, and what would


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
    cycles = update_count(args, rows) / updates
    sampling, algorithm = plan.sampling, build_algorithm(args)
    chooses = type(algorithm).choose_steps is not Algorithm.choose_steps
    members = 1 if args.step_sampling == "per_group" or chooses else group
    states = algorithm.count_states(sampling, plan.family)
    scored = mu * states * members if process_weight(args) else 0
    steps = most_steps(sampling)
    batches = math.ceil(batch / args.world_size / (args.rollout_batch_size or batch))
    known = math.gcd(micro_batches, args.gradient_accumulation_steps)  # come before a cycle's first update
    distinct = args.steps_per_generation if sampling.branches else micro_batches  # all updates share a tree's states
    passes = {
        "rollout": steps * batches,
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


def _weight_bytes(job: TrainingJob, plan: RunPlan, sizes: Sizes, launch: Launch) -> float:
    args = job.args
    dtype = args.model_init_kwargs.get("dtype") or "float32"
    dtype = plan.family.config.dtype or torch.bfloat16 if dtype == "auto" else dtype
    stored: float = (getattr(torch, dtype) if isinstance(dtype, str) else dtype).itemsize
    if launch.zero_stage and (args.bf16 or args.fp16):  # DeepSpeed casts every weight
        stored = 2
    elif launch.zero_stage == 3:
        stored = 4
    if job.quantization_config is None:
        return stored
    packed = 0.7 if job.quantization_config.load_in_4bit else 1.15  # with the embeddings and the head whole
    return packed + (stored - packed) * sizes.experts / max(1, sizes.frozen)  # and the experts


def _load_of(job: TrainingJob, plan: RunPlan, sizes: Sizes, launch: Launch) -> Load:
    """Gather what the memory of a run depends on, at its longest prompt."""
    args, sampling, algorithm = job.args, plan.sampling, build_algorithm(job.args)
    read = [name for name in ("prompt", *TEMPLATE_COLUMNS) if name in job.train_dataset.column_names]
    sizes_in_text = [len(str(row)) for row in job.train_dataset.select_columns(read)]
    longest = job.train_dataset[sizes_in_text.index(max(sizes_in_text))]
    weight_bytes = _weight_bytes(job, plan, sizes, launch)
    return build(
        Load,
        dict(vars(args)),
        weight_bytes=weight_bytes,
        width=2 if args.bf16 or args.fp16 or weight_bytes <= 2 else 4,
        prompt=plan.images.checked_length(longest, *plan.tokenize([longest])),
        canvas=sampling.max_completion_length,
        steps=most_steps(sampling),
        block=sampling.block_length,
        block_causal=plan.family.block_causal,
        cached=plan.family.block_causal or sampling.kv_cache != "none",
        compiled=(args.compile_rollouts or args.torch_compile) and has_small_steps(plan.family, sampling),
        masks=plan.family.masks,
        guided=bool(sampling.cfg_scale),
        states=algorithm.count_states(sampling, plan.family) if algorithm.coupled else 1,
        has_reference=needs_reference(args),
        has_value_model=args.tracerl_value_model,
    )


def _memory_lines(memory: Memory, room: float) -> list[str]:
    phases = {"": memory.lasting, "in rollouts: ": memory.rollouts, "in updates: ": memory.update}
    return [
        f"  GPU memory on each process: about {memory.peak / 1e9:.1f} GB, of {room / 1e9:.0f} GB",
        *(f"    {size / 1e9:6.1f}  {when}{use}" for when, uses in phases.items() for use, size in uses.items() if size),
    ]


def _misfit(job: TrainingJob, plan: RunPlan, sizes: Sizes, load: Load, launch: Launch, room: float) -> str | None:
    if fits(sizes, load, launch, room):
        return None
    may_shard = not (job.quantization_config or any(getattr(job.args, name) for name in NEED_WHOLE_WEIGHTS))
    way_out = advice(sizes, load, launch, room, math.prod(plan.sampling.branches), may_shard)
    needed = memory_of(sizes, load, launch).peak / 1e9
    return f"This run will not fit in GPUs of {room / 1e9:.0f} GB: it needs about {needed:.1f} GB on each. {way_out}"


def dry_run(settings: Settings, launch: Launch) -> DryRun:
    """Check a run, and work out what it would do under that launch."""
    processes, room = launch.processes, gpu_bytes(settings.get("gpu_memory"))
    job = plan_job(settings, config_class=type("PAPOConfig", (PAPOConfig,), {"world_size": processes}))
    args, row, tokenizer = job.args, job.train_dataset[0], job.tokenizer
    is_float32_on_cpu = args.use_cpu and not (args.bf16 or args.fp16)
    if not (settings.get("use_cpu") or "bf16" in settings or args.fp16):
        args.bf16 = True  # as it will be on a GPU, also where this machine has none
    if args.rollout_mixin is not None:
        find_rollout_mixin(args.rollout_mixin)
    plan = plan_run(job.model.path, job.rewards, args, tokenizer, job.train_dataset, job.eval_dataset)
    (ids,) = plan.prompt_ids([row])
    work, cycles, passes = _cost_lines(args, plan, len(job.train_dataset))
    assert plan.checkpoint is not None
    sizes, updates = sizes_of(plan.checkpoint, job.model.peft_config), update_count(args, len(job.train_dataset))
    load, saves = _load_of(job, plan, sizes, launch), save_count(args, updates)
    memory, disk = memory_of(sizes, load, launch), disk_bytes(sizes, load, launch, args, saves)
    cost = Cost(updates, cycles * args.generation_batch_size, cycles * passes * processes, disk, memory.peak)
    mask = f"mask {plan.special.mask}" if plan.family.masks else "no mask"
    lines = [
        f"Model: {job.model.path} ({plan.family.name}); {mask}, stops {plan.special.stops}",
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
        f"Estimates, for {sizes.frozen + sizes.trained:,} weights of which {sizes.trained:,} are trained",
        *_memory_lines(memory, room),
        f"  Disk: about {disk / 1e9:.1f} GB, for {saves} checkpoints and the final model",
    ]
    if is_float32_on_cpu and cpu_has_bfloat16() and sizes.hidden >= _WIDE:
        lines += ["", "This CPU has bfloat16 instructions. To train on it, set bf16 to true, which should be faster."]
    if (misfit := _misfit(job, plan, sizes, load, launch, room)) is None:
        lines += ["", "The checks passed. No weights were loaded."]
    return DryRun(job, cost, "\n".join(lines), misfit)
