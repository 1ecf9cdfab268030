"""Keeps processes in step, however their work differs."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from trl.models.utils import unwrap_model_for_generation

from trl_papo.errors import PapoError


@contextmanager
def failing_together(accelerator: Any) -> Iterator[None]:
    """An error in this block, which must make no collective call, is raised on every process, so that none waits."""
    if accelerator.num_processes == 1:
        yield
        return
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    said = failure and (str(failure) if isinstance(failure, PapoError) else f"{type(failure).__name__}: {failure}")
    messages = gather_object([said])
    if failure is not None:
        raise failure
    for rank, message in enumerate(messages):
        if message is not None:
            raise PapoError(f"{message} (on process {rank})")


def on_any_process(flag: bool | torch.Tensor, accelerator: Any) -> bool:
    return bool(accelerator.gather(torch.as_tensor(flag, device=accelerator.device).reshape(1).int()).any())


def check_shared_folder(args: Any, accelerator: Any) -> None:
    """Every process writes a part of each checkpoint, and the first one declares it complete."""
    folder = Path(args.output_dir)
    if accelerator.num_processes == 1:
        folder.mkdir(parents=True, exist_ok=True)
        return
    need = "output_dir must be on a file system that all machines share"
    if args.save_on_each_node:
        raise PapoError(f"save_on_each_node is not supported: {need}. Leave it unset.")
    probe = folder / gather_object([f".probe-{uuid.uuid4().hex}"])[0]
    with failing_together(accelerator):
        if accelerator.is_main_process:
            folder.mkdir(parents=True, exist_ok=True)
            probe.touch()
    unseen = on_any_process(not probe.exists(), accelerator)
    if accelerator.is_main_process:
        probe.unlink()
    if unseen:
        raise PapoError(f"Not every process sees the files in {folder}, so no checkpoint would be whole: {need}.")


@contextmanager
def gathered(model: Any, accelerator: Any) -> Iterator[None]:
    """Under ZeRO-3, whole weights on every process: until the block ends, a forward pass is no collective call."""
    if hasattr(model, "zero_optimization_stage") and model.zero_optimization_stage() == 3:
        with unwrap_model_for_generation(model, accelerator):
            yield
    else:
        yield
