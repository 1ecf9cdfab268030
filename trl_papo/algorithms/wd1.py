"""wd1: diffu-GRPO's state with no ratio. Good replies are imitated and bad ones unlearned, by softmax weights."""

from torch import Tensor

from trl_papo.algorithms.base import Rollouts, weighted
from trl_papo.algorithms.diffu_grpo import DiffuGRPO
from trl_papo.algorithms.update import Update
from trl_papo.models.scoring.policy import States


class WD1(DiffuGRPO):
    name = "wd1"
    needs_only_block = True
    _without_masks = "reply"
    divide_by_temperature = uses_old_policy = False
    kl_to = None

    def states(self, rollouts: Rollouts) -> States:
        states = super().states(rollouts)
        return weighted(states, rollouts.slots.new_ones(len(states.canvas)) / rollouts.per_update)

    def within_groups(self, centred: Tensor) -> Tensor:
        """Times G, because a group's loss is a sum. The authors' softmax spans the micro-batch, whatever its groups."""
        return (centred.softmax(dim=1) - (-centred).softmax(dim=1)) * centred.shape[1]

    def loss(self, update: Update) -> Tensor:
        return -update.total(update.token_advantages * update.current)
