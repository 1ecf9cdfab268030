"""Compiles a stream's small step alone, and keeps its buffers in place so that CUDA graphs of it can be replayed."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from trl_papo.models import SpecialTokens
from trl_papo.models.layers.experts import FixedShapes
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.loop import Job
from trl_papo.sampling.small_step import Slots, Written, steady_step
from trl_papo.sampling.stream import Stream

_SHARES = (4, 2, 1)  # a quarter of the slots, half, or all. Each size is compiled once
_COLUMNS = 128  # a slot's width is a multiple of this, since a graph is recorded for each width
_MOST_GRAPHS = 64  # torch's own limit, 8, is less than the sizes of training and evaluation need


class CompiledSteps:
    """Makes streams that share one compiled step and its buffers, which last from one rollout to the next."""

    refills = True

    def __init__(self, backend: str | Callable[..., object], mode: str | None) -> None:
        self.step = torch.compile(steady_step, backend=backend, mode=mode, dynamic=False)
        self.width = 0  # it only grows
        self.buffers: dict[str, Tensor] = {}

    def __call__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
    ) -> Stream:
        return _CompiledStream(self, policy, special, config, job, generator)


class _CompiledStream(Stream):
    def __init__(
        self,
        shared: CompiledSteps,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
    ) -> None:
        self._shared = shared
        super().__init__(policy, special, config, job, generator)
        self._asks_freely = False
        self._compiled_rules = self._rules._replace(policy=replace(policy, ops=FixedShapes()))
        self._inputs: dict[int, tuple[Slots, list[Tensor]]] = {}

    def _width(self, needed: int) -> int:
        self._shared.width = max(self._shared.width, -(-needed // _COLUMNS) * _COLUMNS)
        return self._shared.width

    def _buffer(self, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
        buffers = self._shared.buffers
        kept = buffers.get(name)
        if kept is None or (kept.shape[1:], kept.dtype) != (shape[1:], like.dtype) or len(kept) < shape[0]:
            buffers[name] = super()._buffer(name, shape, like)
        return buffers[name][: shape[0]]

    def _slot_count(self, live: int) -> int:
        return next(size for share in _SHARES if (size := -(-self._capacity // share)) >= live)

    def _take_small_step(self, advances: bool) -> Written:
        if (count := len(self._seats)) not in self._inputs:
            self._inputs[count] = self._marked(count)
        torch.compiler.cudagraph_mark_step_begin()
        with torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
            written = self._shared.step(self._compiled_rules, *self._inputs[count], advances)
        return Written(*map(torch.clone, written))  # the graph's next replay overwrites them

    def _marked(self, count: int) -> tuple[Slots, list[Tensor]]:
        """Give the first slots' buffers. They are detached, because the compiler writes back all that a view is of."""
        slots = Slots(*(tensor[:count].detach() for tensor in self._all_slots))
        cached = [layer[: count * self._rules.lanes].detach() for layer in self._cached]
        for tensors, columns in ((slots[:6], 1), (cached, 2)):
            for tensor in tensors:
                torch._dynamo.maybe_mark_dynamic(tensor, columns)  # so that a longer prompt compiles nothing
        for tensor in (*slots, *cached):  # or no CUDA graph is recorded of a step that writes to it
            torch._dynamo.mark_static_address(tensor, guard=False)
        return slots, cached


def compiled_denoiser(backend: str | Callable[..., object] = "inductor", mode: str | None = None) -> CompiledSteps:
    return CompiledSteps(backend, mode)
