"""JustGRPO: write from left to right, so that the reply's probability is exact, and train on every step."""

from dataclasses import replace

from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts, weighted
from trl_papo.algorithms.masks import stratified
from trl_papo.algorithms.update import Update
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import SamplingConfig


def standardised(centred: Tensor) -> Tensor:
    return centred / (centred.std(dim=1, keepdim=True, correction=int(centred.shape[1] > 1)).nan_to_num(0.0) + 1e-4)


class JustGRPO(Algorithm):
    name = "justgrpo"
    needs_only_block = True
    writes_once = True
    divide_by_temperature = False

    def check(self) -> None:
        if self.config.confidence_threshold is not None:
            raise PapoError("justgrpo writes one token a step, from left to right; leave confidence_threshold unset.")
        if (self.config.states_per_update or 0) > (self.config.max_completion_length or 0):
            raise PapoError("justgrpo has one state for each token; set states_per_update no higher than the canvas.")

    def sampling(self, config: SamplingConfig) -> SamplingConfig:
        return replace(config, sub_block_length=1, diffusion_steps=config.max_completion_length)

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        return self.config.states_per_update or sampling.max_completion_length

    def states(self, rollouts: Rollouts) -> States:
        """With fewer states than tokens, an even sample of the steps stands for all of them."""
        states = rollouts.replaying((stratified(rollouts) * rollouts.trajectory.max_completion_length).long())
        return weighted(states, rollouts.slots.new_ones(len(states.canvas)) / rollouts.per_update)

    def within_groups(self, centred: Tensor) -> Tensor:
        """The authors average over only those rollouts of a group that have an advantage."""
        return standardised(centred) * centred.shape[1] / ((centred != 0).sum(dim=1, keepdim=True) + 1e-5)

    def loss(self, update: Update) -> Tensor:
        return update.total(update.token_surrogate() + self.config.beta * update.token_kl())
