"""Forward passes without gradients on weights that stay split by ZeRO-3, though each process makes other passes.

DeepSpeed's own hooks need every process to call the same modules in the same order. Here they are taken off, and the
processes take *turns*. In a turn each names the part of a model that it needs next, or says that it needs none. The
earliest part is gathered by all, run by those that named it, and released. So a process that has finished, or failed,
computes nothing, and only lends its shards until all have.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import nn
from trl.models.utils import add_hooks, remove_hooks

from trl_papo.models.adapters import WRAPPERS
from trl_papo.models.twin import whole
from trl_papo.training.processes import Processes

if TYPE_CHECKING:
    from deepspeed import DeepSpeedEngine


def parts_of(module: nn.Module) -> Iterator[nn.Module]:
    """Find the modules that are gathered whole: the layers, and outside them whatever has weights of its own."""
    if isinstance(module, nn.ModuleList):
        yield from module
        return
    if isinstance(module, WRAPPERS) or any(True for _ in module.parameters(recurse=False)):
        yield module
    for child in module.children():
        yield from parts_of(child)


class _Turns:
    def __init__(self, parts: Sequence[list[nn.Parameter]], device: torch.device) -> None:
        self._parts, self._device = parts, device
        self._held = ExitStack()
        self._holder: int | None = None  # the part that this process is running

    def _serve_until(self, wanted: int) -> None:
        """Take turns until it is this part's. The number after the last part's stands for none."""
        while True:
            earliest = torch.tensor(wanted, device=self._device)
            torch.distributed.all_reduce(earliest, torch.distributed.ReduceOp.MIN)
            if (number := int(earliest)) == wanted:
                return
            with whole(self._parts[number]):
                pass

    def catch_up(self) -> None:
        self._serve_until(len(self._parts))

    def before(self, number: int, *_: object) -> None:
        if self._holder is None:  # a part within another has been gathered with it
            self._serve_until(number)
            self._held.enter_context(whole(self._parts[number]))
            self._holder = number

    def after(self, number: int, *_: object) -> None:
        if self._holder == number:
            self._held.close()
            self._holder = None


@contextmanager
def in_lock_step(
    engines: Sequence["DeepSpeedEngine"], processes: Processes, resident: list[nn.Parameter]
) -> Iterator[None]:
    """Let each process make any passes without gradients through these engines' models, a layer at a time.

    Within the block, a collective call that follows a pass must be one of `processes`, which waits for the others.

    Args:
        engines: DeepSpeed's engines, under ZeRO-3.
        processes: This process among the others.
        resident: Weights that stay gathered throughout, such as an adapter's.
    """
    kept = set(resident)
    parts = {
        part: weights
        for engine in engines
        for part in parts_of(engine.module)
        if (weights := [weight for weight in part.parameters() if weight not in kept])
    }
    turns = _Turns(list(parts.values()), processes.device)
    with ExitStack() as stack:
        for engine in engines:
            engine.optimizer.empty_partition_cache()  # what the update has left gathered
            remove_hooks(engine)
            stack.callback(add_hooks, engine)
        stack.enter_context(whole(resident))
        for number, part in enumerate(parts):
            stack.enter_context(part.register_forward_pre_hook(partial(turns.before, number), prepend=True))
            stack.enter_context(part.register_forward_hook(partial(turns.after, number), always_call=True))
        stack.enter_context(processes.catching_up(turns.catch_up))
        yield
        turns.catch_up()
