"""LLaDA2.1's editing: each step fills masks, and also replaces written tokens that the model would now write anew."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from trl_papo.models import SpecialTokens
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.loop import Denoiser, Job
from trl_papo.sampling.schedule import Block

_STEPS_WITHOUT_MASKS = 48  # of a block, in DiffusionGemma's published generation config


def most_post_steps(config: SamplingConfig) -> int:
    """Count the steps that editing can add to a rollout under resolved settings, wherever its prompt ends."""
    blocks = math.ceil((config.max_completion_length - 1) / (config.block_length or 1)) + 1
    return blocks * (config.max_post_steps or 0)


def most_steps(config: SamplingConfig) -> int:
    """Count the steps that a rollout can take under resolved settings."""
    steps = config.max_completion_length if config.confidence_threshold else config.diffusion_steps
    steps = steps or _STEPS_WITHOUT_MASKS * math.ceil(config.max_completion_length / (config.block_length or 1))
    return steps + most_post_steps(config)


class Editor(Denoiser):
    """Edits the current block until it is full and a step changes nothing, or its post steps are used up.

    A *post step* is one that begins with no mask in the block. Finished blocks are never edited, so the cache is exact.
    """

    def __init__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__(policy, special, config, job, generator)
        self._in_block = torch.zeros_like(self.masked[:, 0])  # rows that have begun the block and not finished it
        self._post_steps = torch.zeros_like(self.steps)
        self._edits = torch.zeros_like(self.masked)
        self._states: list[Tensor] = []  # what each recorded step was fed

    def run(self, on_step: Callable[[Denoiser], None] | None = None) -> None:
        super().run(on_step)
        for (_, _, entropy), state in zip(self.history, self._states, strict=True):
            entropy.masked_fill_(state == self.tokens, torch.nan)  # only now is it known which tokens were final

    def _active(self, block: Block) -> tuple[Tensor, Tensor]:
        """A stop token can be edited away, so it ends a rollout only once its block is finished."""
        live, working = super()._active(block)
        return live | self._in_block, working | self._in_block

    def _predict(self, block: Block, working: Tensor, opening: bool) -> None:
        fed, _ = self._columns(block, opening)
        read = self.job.in_canvas & working[:, None]
        read[:, : block.start] = read[:, block.stop :] = False
        earlier = self.confidence.clone()
        self._sample(self._hidden(read, fed), read)
        sure = self.confidence > (self.config.editing_threshold or 0.0)
        self._edits = read & ~self.masked & (self.guess != self.tokens) & sure
        self.confidence = torch.where(self.masked | self._edits, self.confidence, earlier)

    def _record(self, working: Tensor) -> None:
        self._states.append(self.tokens.int())
        self.history.append((working, self.guess.int(), self.entropy.clone()))

    def _commit(self, block: Block, working: Tensor, opening: bool) -> None:
        columns = slice(block.start, block.stop)
        edits, was_full = self._edits[:, columns], ~self.masked[:, columns].any(dim=1)
        self._take_back(columns, edits)
        self._write(columns, edits)
        super()._commit(block, working, opening)
        self._post_steps = torch.where(was_full, self._post_steps + 1, 0)
        edits_on = (~was_full | edits.any(dim=1)) & (self._post_steps < (self.config.max_post_steps or 0))
        self._in_block = working & (self.masked[:, columns].any(dim=1) | edits_on)
