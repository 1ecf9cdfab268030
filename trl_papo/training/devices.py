"""Which devices a run trains on."""

import os
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from transformers import TrainingArguments

from trl_papo.errors import PapoError


def has_accelerator() -> bool:
    return torch.accelerator.is_available()


def cpu_has_bfloat16() -> bool:
    """Say whether the processor multiplies bfloat16 matrices itself. Others emulate that, more slowly than float32."""
    abilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return bool(abilities.get("avx512_bf16") or abilities.get("amx_bf16"))


@cache
def _driver_lists_a_gpu() -> bool:
    if any(Path("/dev").glob("nvidia[0-9]*")):
        return True
    with suppress(OSError, subprocess.SubprocessError):
        return b"GPU 0" in subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=30).stdout
    return False


def refuse_idle_gpu(use_cpu: bool) -> None:
    """With a driver that is too old, or its CPU build, torch sees no GPU. A large job would crawl on the CPU."""
    if use_cpu or has_accelerator() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return
    if torch.cuda.device_count() or _driver_lists_a_gpu() or (torch.version.hip and os.path.exists("/dev/kfd")):
        runtime = torch.version.cuda or torch.version.hip
        cause = f"the driver may be too old for its runtime, {runtime}" if runtime else "it is built for CPUs only"
        raise PapoError(
            f"This machine has a GPU that torch {torch.__version__} cannot use: {cause}. Install a torch that fits the "
            "driver (see nvidia-smi), or set use_cpu to run on the CPU."
        )


def fall_back_to_cpu(args: TrainingArguments) -> None:
    """TRL's bf16 default raises there, and two processes only join, unless `use_cpu` is set."""
    refuse_idle_gpu(args.use_cpu)
    if not has_accelerator() and not args.use_cpu:
        args.use_cpu = True
        args.bf16 = bool(args.bf16)
    if args.use_cpu:
        args.dataloader_pin_memory = False
        if args.deepspeed or os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true":
            import deepspeed

            # On a CPU it would first compile this, for minutes and with a C++ compiler. gloo does the same work.
            deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
