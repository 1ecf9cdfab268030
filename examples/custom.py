"""A reward and a rollout mixin of your own, with no change to the package. From the folder that holds this file:

trl-papo train --config gsm8k --rollout_mixin custom.CoolingRollouts --reward_funcs gsm8k_correctness custom.brevity
"""

from dataclasses import replace

from trl_papo import DiffusionRolloutMixin, SamplingConfig


def brevity(completion_ids: list[list[int]], **kwargs) -> list[float]:
    """A small bonus for a short completion. Like any reward, it also scores each drawn step's prediction."""
    return [1 / (1 + len(ids) / 64) for ids in completion_ids]


class CoolingRollouts(DiffusionRolloutMixin):
    """Lowers the temperature over the run, from the configured one to half of it."""

    def sampling_config(self) -> SamplingConfig:
        config = super().sampling_config()
        progress = self.state.global_step / max(1, self.state.max_steps)
        return replace(config, temperature=config.temperature * (1 - progress / 2))
