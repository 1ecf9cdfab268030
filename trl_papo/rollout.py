"""Replaces TRL's left-to-right generation with denoising."""

from typing import Any

import torch

from trl_papo.algorithms import ALGORITHMS
from trl_papo.dotted import import_dotted
from trl_papo.errors import PapoError
from trl_papo.sampling import Sampler, SamplingConfig, Trajectory
from trl_papo.training.processes import failing_together
from trl_papo.training.prompts import tokenize_prompts


class DiffusionRolloutMixin:
    """How `PAPOTrainer` rolls out. Subclass it, and name the subclass in `PAPOConfig.rollout_mixin`.

    Override `sampling_config` to change settings during a run, or `rollout` to change what is done with them.
    Both run on each process alone, and may use the trainer's attributes, such as `self.state`.
    """

    args: Any
    accelerator: Any
    model: Any
    processing_class: Any
    _rollout_generator: torch.Generator
    _sampler: Sampler
    _timer: Any

    def sampling_config(self) -> SamplingConfig:
        """The settings of the next rollouts. Their log-probabilities follow its temperature, guidance and blocks."""
        return SamplingConfig.shared_with(self.args)

    def rollout(self, prompt_ids: list[list[int]]) -> Trajectory:
        """One rollout for each of this process's prompts, in order. A group's prompts are next to each other."""
        whole_canvas = self.args.include_padding_tokens or ALGORITHMS[self.args.algorithm].whole_canvas
        return self._sampler.rollout(prompt_ids, whole_canvas=whole_canvas)

    def _tokenize_prompts(self, prompts: list) -> tuple[list[list[int]], None, dict]:
        if not hasattr(self, "_sampler"):
            raise PapoError("DiffusionRolloutMixin needs PAPOTrainer: GRPOTrainer's own loss assumes a causal model.")
        family, special, template_kwargs = self._sampler.family, self._sampler.special, self.args.chat_template_kwargs
        return tokenize_prompts(prompts, self.processing_class, family, special, template_kwargs), None, {}

    def _generate_single_turn(self, prompt_ids: list[list[int]], *_: Any, **__: Any) -> tuple[list, None, None]:
        with self._timer.of("rollout"), failing_together(self.accelerator):
            self._sampler = Sampler(self.model, self.sampling_config(), self._rollout_generator)
            with self.accelerator.autocast():
                self._trajectory = self.rollout(prompt_ids)
            if not isinstance(self._trajectory, Trajectory) or len(self._trajectory.tokens) != len(prompt_ids):
                raise PapoError(f"rollout() must return a Trajectory with a row for each of {len(prompt_ids)} prompts.")
        return self._trajectory.completion_ids, None, None


def find_rollout_mixin(path: str) -> type:
    mixin = import_dotted(path, "rollout_mixin")
    if not (isinstance(mixin, type) and issubclass(mixin, DiffusionRolloutMixin)):
        raise PapoError(f"rollout_mixin={path!r} must be a subclass of trl_papo.DiffusionRolloutMixin.")
    return mixin
