"""DiffusionGemma's sampler. A block starts as random tokens, and any of them may be written again until it ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.errors import PapoError
from trl_papo.models import SpecialTokens
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.loop import NOT_FINITE
from trl_papo.sampling.trajectory import NEVER, Trajectory, is_stop


@dataclass(frozen=True, kw_only=True)
class UniformTrajectory(Trajectory):
    """A token counts as written by the step from which on it was accepted and unchanged, or else by its block's last.

    A step's predictions are its likeliest tokens.

    Attributes:
        fed: The block that each step was fed, of shape (rows, steps, block).
        conditioning: What it was told of the step before, of shape (rows, steps, block, hidden size).
        temperatures: Its temperature, of shape (rows, steps). The config's temperature multiplies it.
        blocks: The number of its block, of shape (rows, steps).
    """

    _fills: ClassVar = Trajectory._fills | {"fed": 0, "conditioning": 0, "temperatures": 1, "blocks": 0}

    fed: Tensor
    conditioning: Tensor
    temperatures: Tensor
    blocks: Tensor

    def _last(self, steps: Tensor) -> Tensor:
        return steps.clamp(max=self.entropy.shape[1] - 1)

    @property
    def committed_before(self) -> Tensor:
        """Steps are matched by their block and their number within it, and so by their temperature."""
        step = torch.arange(self.entropy.shape[1] + 1, device=self.tokens.device)
        blocks = pad(self.blocks, (0, 1)).masked_fill(step >= self.steps[:, None], self.tokens.shape[1])
        return blocks * NEVER + torch.minimum(step, self.steps[:, None]) - torch.searchsorted(blocks, blocks)

    def state(self, rows: Tensor, steps: Tensor) -> Tensor:
        """Give the final tokens, with the block that each step was fed in its place."""
        size = self.fed.shape[2]
        columns = self.blocks[rows, self._last(steps), None] * size + torch.arange(size, device=rows.device)
        fed = self.tokens[rows].scatter(1, columns, self.fed[rows, self._last(steps)].long())
        return torch.where((steps < self.steps[rows])[:, None], fed, self.tokens[rows])

    def _context(self, rows: Tensor, steps: Tensor) -> dict[str, Any]:
        return {name: getattr(self, name)[rows, self._last(steps)] for name in ("conditioning", "temperatures")}

    def prediction(self, rows: Tensor, steps: Tensor) -> Tensor:
        """Give the final tokens, with each step's likeliest ones in place of its whole block."""
        guesses = self.predictions[rows, self._last(steps)].long()
        return torch.where((steps < self.steps[rows])[:, None], guesses, self.tokens[rows])


class _Step(NamedTuple):
    rows: Tensor
    numbers: Tensor
    block: int
    temperature: float
    fed: Tensor
    conditioning: Tensor | None
    likeliest: Tensor
    entropy: Tensor


class UniformDenoiser:
    """Denoises a batch by the settings in the model's generation config. A row that has ended leaves the batch.

    Until one does, it draws the random numbers that transformers' `generate` would.
    """

    def __init__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        prompts: tuple[Tensor, Tensor],
        generator: torch.Generator | None,
    ) -> None:
        self._policy, self._special, self._config, self._generator = policy, special, config, generator
        self._ids, self._mask = prompts
        self._own, self._size = policy.model.sampler_settings(), policy.block_length
        self._count = math.ceil(config.max_completion_length / self._size)
        asked = config.diffusion_steps
        self._most_steps = math.ceil(asked / self._count) if asked else self._own["max_denoising_steps"]
        self._tokens = self._ids.new_full((len(self._ids), self._count * self._size), special.end_of_text)
        self._shown = torch.full_like(self._tokens, special.mask)
        self._commit_step = torch.full_like(self._tokens, NEVER)
        self._confidence = torch.zeros_like(self._tokens, dtype=torch.float32)
        self._steps = torch.zeros_like(self._ids[:, 0])
        self._history: list[_Step] = []

    def run(self, record: bool, on_step: Callable[[Tensor], None] | None) -> Trajectory:
        """Denoise block after block, through each row's first that holds a stop token."""
        live = torch.arange(len(self._ids), device=self._ids.device)
        for block in range(self._count):
            self._denoise(live, block, record, on_step)
            stops = is_stop(self._tokens[live, : (block + 1) * self._size], live.new_tensor(self._special.stops))
            live = live[~stops.any(dim=1)]
            if not len(live):
                break
        return self._trajectory()

    def _random(self, rows: int) -> Tensor:
        shape, device = (rows, self._size), self._ids.device
        return torch.randint(self._policy.family.vocabulary, shape, generator=self._generator, device=device)

    def _predict(self, hidden: Tensor, temperature: float) -> list[Tensor]:
        """Give at each position a draw, the likeliest token, their probabilities, the entropy and the conditioning."""

        def reduce(logits: Tensor) -> tuple[Tensor, ...]:
            if not bool(logits.isfinite().all()):
                raise PapoError(NOT_FINITE)
            probabilities = (logits := logits / (temperature * self._policy.temperature)).softmax(dim=-1)
            drawn = torch.multinomial(probabilities, 1, generator=self._generator)
            tokens = torch.cat([drawn, logits.argmax(dim=-1, keepdim=True)], dim=1)
            entropy = torch.special.entr(probabilities).sum(dim=-1)
            return *tokens.T, *probabilities.gather(1, tokens).T, entropy, self._policy.model.conditioning(logits)

        return [each.unflatten(0, hidden.shape[:2]) for each in self._policy.over_logits(reduce, hidden.flatten(0, 1))]

    def _denoise(self, rows: Tensor, block: int, record: bool, on_step: Callable[[Tensor], None] | None) -> None:
        model, own, columns = self._policy.model, self._own, slice(block * self._size, (block + 1) * self._size)
        real = pad(self._mask[rows], (0, columns.start), value=True)
        prefix, _ = model.encode(torch.cat([self._ids[rows], self._tokens[rows, : columns.start]], dim=1), real)
        canvas, conditioning, steady = self._random(len(rows)), None, torch.zeros_like(rows)
        for left in range(self._most_steps, 0, -1):
            temperature = own["t_min"] + (own["t_max"] - own["t_min"]) * left / self._most_steps
            hidden = model.decode(canvas, prefix, prefix.real.sum(dim=1), conditioning)
            drawn, likeliest, of_drawn, of_likeliest, entropy, following = self._predict(hidden, temperature)
            if record:
                step = rows, self._steps[rows], block, temperature, canvas.int(), conditioning, likeliest.int(), entropy
                self._history.append(_Step(*step))
            ordered, order = entropy.sort(dim=1)
            within = ordered.cumsum(dim=1) - ordered <= own["entropy_bound"]
            accepted = torch.zeros_like(within).scatter(1, order, within)

            is_same = (likeliest == self._tokens[rows, columns]).all(dim=1) & (conditioning is not None)
            steady = (steady + 1) * is_same
            is_done = (steady >= own["stability_threshold"]) & (entropy.mean(dim=1) < own["confidence_threshold"])
            is_done |= left == 1
            is_drawn = accepted & ~(is_done[:, None] & (drawn != likeliest))
            shown = torch.where(is_done[:, None], likeliest, drawn.masked_fill(~accepted, self._special.mask))
            stands = is_drawn & (self._shown[rows, columns] == drawn)
            self._commit_step[rows, columns] = self._commit_step[rows, columns].where(stands, self._steps[rows, None])
            confidence = torch.where(is_drawn, of_drawn, of_likeliest)
            self._confidence[rows, columns] = self._confidence[rows, columns].where(stands, confidence)
            self._tokens[rows, columns], self._shown[rows, columns] = likeliest, shown
            self._steps[rows] += 1
            if on_step is not None:
                on_step(self._shown)

            canvas, conditioning = torch.where(accepted, drawn, self._random(len(rows))), following
            if len(kept := (~is_done).nonzero()[:, 0]) < len(rows):
                if not len(kept):
                    return
                rows, canvas, conditioning, steady = (each[kept] for each in (rows, canvas, conditioning, steady))
                prefix = prefix.rows(kept)

    def _trajectory(self) -> Trajectory:
        tokens, model = self._tokens, self._policy.model
        width = model.config.get_text_config().hidden_size
        shape = len(tokens), int(self._steps.max()) if self._history else 0
        predictions = tokens.int()[:, None].repeat(1, shape[1], 1)
        entropy = torch.full_like(predictions, torch.nan, dtype=torch.float32)
        fed, blocks = predictions.new_zeros((*shape, self._size)), tokens.new_zeros(shape)
        conditioning = fed.new_zeros((*fed.shape, width), dtype=model.dtype)
        temperatures = entropy.new_ones(shape)
        while self._history:  # each step's tensors are freed as they are copied
            step = self._history.pop()
            at, columns = (step.rows, step.numbers), slice(step.block * self._size, (step.block + 1) * self._size)
            is_settled = self._commit_step[step.rows, columns] < step.numbers[:, None]
            predictions[(*at, columns)], entropy[(*at, columns)] = (
                step.likeliest,
                step.entropy.masked_fill(is_settled, torch.nan),
            )
            fed[at], blocks[at], temperatures[at] = step.fed, step.block, step.temperature
            if step.conditioning is not None:
                conditioning[at] = step.conditioning
        return UniformTrajectory(
            self._ids,
            self._mask,
            tokens,
            self._commit_step,
            predictions,
            entropy,
            self._steps,
            self._config.max_completion_length,
            self._special,
            planned_steps=None,
            confidence=self._confidence,
            fed=fed,
            conditioning=conditioning,
            temperatures=temperatures,
            blocks=blocks,
        )
