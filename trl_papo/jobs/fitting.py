"""Says whether a run fits its GPUs, and if it does not, which settings would at the same batch."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import product

import torch

from trl_papo.errors import PapoError
from trl_papo.jobs.estimates import Launch, Load, Sizes, memory_of

USABLE = 0.95  # of a GPU's memory. Its driver, NCCL and the allocator's gaps take the rest
_MOST_PROCESSES = 256


def gpu_bytes(asked: float | None) -> float:
    """Give the size of the GPUs to plan for: the gigabytes that are asked for, or the visible GPU's, or else 80."""
    if asked is not None and not 0 < asked < math.inf:
        raise PapoError(f"gpu_memory={asked} must be the gigabytes of one GPU, such as 80.")
    if asked is None and torch.cuda.is_available():
        return torch.cuda.get_device_properties(0).total_memory
    return (asked or 80) * 1e9


def fits(sizes: Sizes, load: Load, launch: Launch, room: float) -> bool:
    return memory_of(sizes, load, launch).peak <= USABLE * room


def _divisors(number: int, unit: int) -> list[int]:
    """List, from the largest, the divisors that are multiples of `unit`."""
    return [each for each in range(number, 0, -1) if not number % each and not each % unit]


def _alternatives(load: Load, launch: Launch, unit: int, may_shard: bool) -> Iterator[tuple[Load, Launch]]:
    """Give the plans with the same rollouts in a cycle and in an update, roughly from the fastest to the slowest."""
    in_update = load.per_device_train_batch_size * load.gradient_accumulation_steps
    for times in (2**power for power in range(9) if not power or 2**power * launch.processes <= _MOST_PROCESSES):
        if in_update % times or load.rollouts % times:
            return
        processes, rollouts = launch.processes * times, load.rollouts // times
        stages = [launch.zero_stage or (2 if times > 1 else None), *[3] * (may_shard and processes > 1)]
        ways = zip(stages, (load.ds3_gather_for_generation, False), strict=False)
        batches = [size for size in _divisors(rollouts, unit) if not in_update // times % size]
        batches = [size for size in batches if size <= load.per_device_train_batch_size]
        at_once = [size for size in _divisors(rollouts, unit) if size < (load.rollout_batch_size or rollouts)]
        choices = product(ways, (load.activation_checkpointing, True), batches, (load.rollout_batch_size, *at_once))
        for (stage, gathers), checkpoints, batch, denoised in choices:
            other = replace(
                load,
                per_device_train_batch_size=batch,
                gradient_accumulation_steps=in_update // times // batch,
                steps_per_generation=rollouts // batch,
                rollout_batch_size=denoised,
                activation_checkpointing=checkpoints,
                ds3_gather_for_generation=gathers,
            )
            yield other, replace(launch, processes=processes, zero_stage=stage)


def advice(sizes: Sizes, load: Load, launch: Launch, room: float, unit: int, may_shard: bool) -> str:
    """Say which flags would make a run fit.

    Args:
        sizes: The model's.
        load: What each process works on, as the run has it now.
        launch: The run's processes.
        room: The bytes of one GPU.
        unit: The rollouts that must stay together in a batch, as a tree's leaves must.
        may_shard: Whether the run's other settings allow rollouts on sharded weights.
    """
    for other, started in _alternatives(load, launch, unit, may_shard):
        if fits(sizes, other, started, room):
            names = [item.name for item in fields(Load) if getattr(other, item.name) != getattr(load, item.name)]
            text = [f"--num_processes {started.processes}"] * (started.processes != launch.processes)
            text += [f"--accelerate_config zero{started.zero_stage}"] * (started.zero_stage != launch.zero_stage)
            text += [f"--{name} {str(getattr(other, name)).lower()}" for name in names]
            peak = memory_of(sizes, other, started).peak
            return f"With the same batch, these flags would need about {peak / 1e9:.1f} GB: {' '.join(text)}"
    ways = "a shorter max_completion_length or prompts" + ", or train an adapter" * (not sizes.has_adapter)
    return f"No setting fits at this batch. Take a larger batch on more GPUs, {ways}."
