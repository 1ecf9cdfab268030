"""Which devices a run trains on."""

import os

import torch
from transformers import TrainingArguments


def has_accelerator() -> bool:
    return torch.accelerator.is_available()


def fall_back_to_cpu(args: TrainingArguments) -> None:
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
