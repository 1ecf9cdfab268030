"""Replaces TRL's left-to-right generation with denoising."""

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

import torch
from accelerate import Accelerator
from transformers import PreTrainedTokenizerBase

from trl_papo.algorithms import Algorithm
from trl_papo.algorithms.base import needs_only_block
from trl_papo.config import PAPOConfig
from trl_papo.dotted import import_dotted
from trl_papo.errors import PapoError
from trl_papo.models.adapters import Model
from trl_papo.replacing import replaced
from trl_papo.sampling import Sampler, SamplingConfig, Trajectory
from trl_papo.sampling.loop import Denoiser, Record
from trl_papo.sampling.sampler import generating
from trl_papo.sampling.steady import compiled_denoiser
from trl_papo.sampling.stream import has_small_steps
from trl_papo.sampling.trajectory import within_blocks


class DiffusionRolloutMixin:
    """How `PAPOTrainer` rolls out. Subclass it, and name the subclass in `PAPOConfig.rollout_mixin`.

    Override `sampling_config` to change settings during a run, or `rollout` to change what is done with them.
    Both run on each process alone, and may use the trainer's attributes, such as `self.state`.
    """

    args: PAPOConfig
    accelerator: Accelerator
    model: Model
    processing_class: PreTrainedTokenizerBase
    _algorithm: Algorithm
    _record = Record.ALL  # of the cycle in hand

    def sampling_config(self) -> SamplingConfig:
        """Return the settings of the next rollouts. The update uses their temperature, guidance and blocks too."""
        config = self._algorithm.sampling(SamplingConfig.shared_with(self.args))
        if config.branches and not self.model.training:  # an evaluation's groups have a size of their own
            return SamplingConfig.shared_with(config)
        return config

    def rollout(self, prompt_ids: list[list[int]]) -> Trajectory:
        """Denoise one completion for each prompt.

        Args:
            prompt_ids: This process's prompts, with no padding. A group's copies of a prompt are next to each other.

        Returns:
            A trajectory with one row for each prompt, in order.
        """
        sampler, args = self._sampler, self.args
        is_compiled = (args.compile_rollouts or args.torch_compile) and has_small_steps(sampler.family, sampler.config)
        denoiser = self._compiled_denoiser if is_compiled else None
        return sampler.rollout(
            prompt_ids, record=self._record, whole_canvas=self._wants_whole_canvas, denoiser=denoiser
        )

    @property
    def _wants_whole_canvas(self) -> bool:
        return self.args.include_padding_tokens or self._algorithm.whole_canvas

    @cached_property
    def _compiled_denoiser(self) -> Callable[..., Denoiser]:
        args = self.args
        if not args.torch_compile:
            return compiled_denoiser("inductor", "reduce-overhead" if args.device.type == "cuda" else None)
        mode = args.torch_compile_mode
        return compiled_denoiser(args.torch_compile_backend or "inductor", None if mode == "default" else mode)

    @cached_property
    def _sampler(self) -> Sampler:
        """Each cycle sets its own, because the signature of `rollout` has no place for one."""
        return Sampler(self.model, self.sampling_config(), batch_size=self.args.rollout_batch_size)

    def _roll_out(
        self, prompt_ids: list[list[int]], noise: torch.Generator, is_read: bool, is_shown: bool
    ) -> tuple[Trajectory, Trajectory, Sampler]:
        """Roll out, and predict beyond each step's block only if somebody needs that.

        Args:
            prompt_ids: This process's prompts.
            noise: The source of their randomness.
            is_read: Whether a reward reads the steps' predictions.
            is_shown: Whether the report samples this cycle, which must not change what is trained on.

        Returns:
            The trajectory as the method gets it, the same with all that was recorded, and the sampler.
        """
        size = self.args.rollout_batch_size
        sampler = self._sampler = Sampler(self.model, self.sampling_config(), noise, size)
        is_read = is_read or type(self).rollout is not DiffusionRolloutMixin.rollout
        is_lean = needs_only_block(self._algorithm) and not (is_read or sampler.family.block_causal)
        record = Record.ALL if not is_lean else Record.SHOWN if is_shown else Record.BLOCK
        with self.accelerator.autocast(), generating(self._wants_whole_canvas, size), replaced(self, _record=record):
            trajectory = self.rollout(prompt_ids)
        if not isinstance(trajectory, Trajectory) or len(trajectory.tokens) != len(prompt_ids):
            raise PapoError(f"rollout() must return a Trajectory with a row for each of {len(prompt_ids)} prompts.")
        is_wider = record is Record.SHOWN
        return within_blocks(trajectory, sampler.block_length) if is_wider else trajectory, trajectory, sampler

    def _generate_single_turn(self, *_: object, **__: object) -> NoReturn:
        raise PapoError("DiffusionRolloutMixin needs PAPOTrainer: GRPOTrainer's own loss assumes a causal model.")


def find_rollout_mixin(path: str) -> type:
    mixin = import_dotted(path, "rollout_mixin")
    if not (isinstance(mixin, type) and issubclass(mixin, DiffusionRolloutMixin)):
        raise PapoError(f"rollout_mixin={path!r} must be a subclass of trl_papo.DiffusionRolloutMixin.")
    return mixin
