"""Training on a machine with no accelerator."""

from typing import Any

import torch


def has_accelerator() -> bool:
    return torch.accelerator.is_available()


def fall_back_to_cpu(args: Any) -> None:
    """TRL's bf16 default raises there, and two processes only join, unless `use_cpu` is set."""
    if not has_accelerator() and not args.use_cpu:
        args.use_cpu = True
        args.bf16 = bool(args.bf16)
    if args.use_cpu:
        args.dataloader_pin_memory = False
