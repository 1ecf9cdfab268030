"""Runs a trial in a folder that is then removed, and prints what it found."""

import math
import platform
import random
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch
from datasets import Dataset
from transformers import PrinterCallback

from trl_papo import __version__
from trl_papo.bridge.zero import zero_stage
from trl_papo.config import PAPOConfig
from trl_papo.errors import PapoError
from trl_papo.jobs.estimates import save_count, update_count
from trl_papo.jobs.model_options import say_if_on_cpu
from trl_papo.jobs.reinforce import TrainingJob, plan_job
from trl_papo.jobs.trial.watching import Observed, Trial
from trl_papo.models import family_of
from trl_papo.models.adapters import base_of
from trl_papo.option import Settings
from trl_papo.runs.checkpoints import disk_needed
from trl_papo.terminal import aligned, one_line, printable
from trl_papo.trainer import PAPOTrainer

_FOLDER = ".trial"  # within output_dir, so that the run's own disk is timed
# A trial starts afresh, and nothing of it leaves the machine.
_APART: Settings = {"resume_from_checkpoint": None, "report_to": [], "push_to_hub": False, "log_completions": False}
_APART |= {"eval_on_start": False, "load_best_model_at_end": False, "disable_tqdm": True, "shuffle_dataset": False}
_LIBRARIES = ("torch", "transformers", "trl", "peft", "accelerate", "deepspeed", "bitsandbytes")
_SETTINGS = (
    *("bf16", "fp16", "per_device_train_batch_size", "gradient_accumulation_steps", "num_generations"),
    *("num_iterations", "beta", "max_completion_length", "block_length", "diffusion_steps", "kv_cache"),
    *("confidence_threshold", "rollout_batch_size", "activation_checkpointing", "ds3_gather_for_generation"),
    *("torch_compile", "compile_rollouts"),
)
_COMPLETIONS, _CHARACTERS = 4, 300


def peak_bytes(device: torch.device) -> int:
    """Give the most memory that this process has taken on its device, which on a CPU is its resident size."""
    if device.type != "cpu":
        return torch.get_device_module(device).max_memory_allocated(device)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def typical_first(rows: Dataset, count: int) -> Dataset:
    """Shuffle the rows, and put first `count` whose prompts are evenly spread over the lengths.

    A cycle's time grows with its prompts, so a few drawn by chance would forecast the run badly.
    """
    lengths = [len(str(prompt)) for prompt in rows["prompt"]]
    order = random.Random(0).sample(range(len(rows)), len(rows))
    by_length = sorted(order, key=lengths.__getitem__)
    typical = {by_length[(2 * place + 1) * len(rows) // (2 * count)] for place in range(count)}
    return rows.select(sorted(order, key=lambda row: row not in typical))


def forecast(args: PAPOConfig, rows: int, seen: Observed) -> dict[str, float]:
    """Scale the trial's seconds to the whole run's, by phase."""
    updates, seconds = update_count(args, rows), seen.seconds
    cycles = math.ceil(updates * args.gradient_accumulation_steps / (args.steps_per_generation * args.num_iterations))
    every = args.eval_steps or updates
    evaluations = updates / (every * updates if every < 1 else every) if args.eval_strategy == "steps" else 0
    evaluations += args.num_train_epochs * (args.eval_strategy == "epoch")
    times = dict.fromkeys(("rollout", "rewards"), cycles / seen.cycles) | {"update": updates / max(1, seen.updates)}
    times |= {"loading": 1, "save": save_count(args, updates) + 1, "evaluation": math.ceil(evaluations)}
    return {phase: each * times[phase] for phase, each in seconds.items()}


def _completion_lines(trainer: PAPOTrainer, seen: Observed) -> list[str]:
    cycle = seen.cycle
    assert cycle is not None
    texts = trainer._scorer.transcriber.texts(cycle.trajectory.completion_ids[:_COMPLETIONS])
    lines = ["Completions, with their rewards"]
    for text, reward in zip(texts, cycle.rewards.tolist(), strict=False):
        lines.append(
            f"  {round(reward, 4) + 0.0:8.3f}  {one_line(text[:_CHARACTERS])}{' ...' * (len(text) > _CHARACTERS)}"
        )
    lines.append(
        f"  {seen.groups_with_advantage} of {len(cycle.rewards) // cycle.group_size} groups had any advantage."
    )
    if seen.has_stand_ins:
        lines.append("  No group's rewards differed, so this cycle would teach nothing. The trial used made-up ones.")
    return lines


def _invariant_lines(seen: Observed) -> list[str]:
    rows = [
        [each.verdict, each.claim, each.meaning if each.figure is None else f"{each.figure:.2g} {each.meaning}"]
        for each in seen.invariants
    ]
    return [f"  {line}" for line in aligned(rows, left=3).split("\n")]


def _cost_lines(job: TrainingJob, seen: Observed, peak: float) -> list[str]:
    args, rows = job.args, len(job.train_dataset)
    whole, updates = forecast(args, rows, seen), update_count(args, rows)
    table = [["phase", "seconds here", "hours in the run"]]
    table += [[phase, f"{seconds:.1f}", f"{whole[phase] / 3600:.2f}"] for phase, seconds in seen.seconds.items()]
    limits = args.save_total_limit, args.resumable_checkpoints
    disk = disk_needed(*seen.checkpoint_bytes, save_count(args, updates), *limits)
    return [
        *(f"  {line}" for line in aligned(table, left=1).split("\n")),
        f"  Peak memory of a process: {peak / 1e9:.1f} GB" + " (resident, on the CPU)" * (args.device.type == "cpu"),
        f"  The run's {updates:,} updates will take about {sum(whole.values()) / 3600:.2f} hours and "
        f"{disk / 1e9:.1f} GB of disk, if its cycles are like this one.",
    ]


def _setup_lines(job: TrainingJob, trainer: PAPOTrainer) -> list[str]:
    """Describe the machine and the run. Nothing here names a path, or holds a prompt or a completion."""
    args, base, versions = job.args, base_of(trainer.model), []
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions.append(f"{name} {version(name)}")
    device = f"{torch.cuda.get_device_name()}, CUDA {torch.version.cuda}" if args.device.type == "cuda" else args.device
    method = trainer._algorithm if type(trainer._algorithm).__module__.startswith("trl_papo.") else None
    return [
        f"  trl-papo {__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        f"  {', '.join(versions)}",
        f"  {args.world_size} × {device}, ZeRO stage {zero_stage(trainer.accelerator)}",
        f"  {family_of(base.config).name} in {base.dtype}, adapter={base is not trainer._unwrapped()}, "
        f"quantised={job.quantization_config is not None}, algorithm={args.algorithm if method else 'your own'}",
        f"  {', '.join(f'{name}={getattr(args, name)}' for name in _SETTINGS)}",
    ]


def trial_run(settings: Settings) -> Observed:
    """Run one cycle, a batch of evaluation, a save and a reload, and print the findings. A failed check is an error."""
    run = Path(settings.get("output_dir") or "trainer_output").expanduser()
    made = [folder for folder in (run, *run.parents) if not folder.exists()]
    start = time.perf_counter()
    job = plan_job(settings | _APART | {"output_dir": str(run / _FOLDER)})
    prompts = job.args.generation_batch_size // job.args.num_generations
    job = replace(job, train_dataset=typical_first(job.train_dataset, prompts))
    say_if_on_cpu(job.args)
    is_held = False
    try:
        trainer = job.trainer()
        trainer.remove_callback(PrinterCallback)
        trial = Trial(trainer)
        trial.seen.seconds["loading"] = time.perf_counter() - start
        with trainer._folder.held():
            is_held = True
            seen = trial.run()
            peak = float(trainer._processes.gather(torch.tensor([float(peak_bytes(job.args.device))])).max())
    finally:
        if job.args.process_index == 0:
            if is_held:  # otherwise it is empty, or another trial's
                shutil.rmtree(run / _FOLDER, ignore_errors=True)
            for folder in (run / _FOLDER, *made):
                with suppress(OSError):
                    folder.rmdir()
    checks, cost = _invariant_lines(seen), _cost_lines(job, seen, peak)
    lines = ["", *_completion_lines(trainer, seen), "", "Invariants", *checks, "", "Cost", *cost, ""]
    lines += [
        "For a bug report, paste this with the two parts above. None holds a prompt.",
        *_setup_lines(job, trainer),
    ]
    trainer.accelerator.print(printable("\n".join(lines)), flush=True)
    trainer.accelerator.wait_for_everyone()
    if failed := [each.claim for each in seen.invariants if not each.holds]:
        raise PapoError(
            f"The trial failed, so do not start this run. It is not true that {', nor that '.join(failed)}."
        )
    trainer.accelerator.print("\nThe trial passed. Nothing was saved.", flush=True)
    return seen
