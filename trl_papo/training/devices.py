"""Which devices a run trains on, and launches that would not train as the config says."""

import os
from typing import Any

import torch

from trl_papo.errors import PapoError


def has_accelerator() -> bool:
    return torch.accelerator.is_available()


def fall_back_to_cpu(args: Any) -> None:
    """TRL's bf16 default raises there, and two processes only join, unless `use_cpu` is set."""
    if not has_accelerator() and not args.use_cpu:
        args.use_cpu = True
        args.bf16 = bool(args.bf16)
    if args.use_cpu:
        args.dataloader_pin_memory = False
        if args.deepspeed or os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true":
            import deepspeed

            # On a CPU it would first compile this, for minutes and with a C++ compiler. gloo does the same work.
            deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False


def check_launch(trainer: Any) -> None:
    args = trainer.args
    if args.n_gpu > 1:  # `Trainer` would use DataParallel, whose replicas a routed forward pass does not reach
        raise PapoError(
            f"One process sees {args.n_gpu} GPUs. Start the script with `accelerate launch`, or choose one GPU with "
            "CUDA_VISIBLE_DEVICES."
        )
    if trainer.is_deepspeed_enabled:
        engine = trainer.model_wrapped
        for ours, theirs in (("max_grad_norm", "gradient_clipping"), ("gradient_accumulation_steps",) * 2):
            if (used := getattr(engine, theirs)()) != (wanted := getattr(args, ours) or 0):
                raise PapoError(
                    f'{ours}={wanted}, but DeepSpeed would use {used}. Set "{theirs}": "auto" in the DeepSpeed config.'
                )
