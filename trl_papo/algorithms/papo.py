"""PAPO: train on the states that the rollout really passed through, with process rewards."""

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.models.policy import States


class PAPO(Algorithm):
    name = "papo"
    process_reward_weight = 1.0
    replays = True
    settings = ("entropy_alpha",)

    def states(self, rollouts: Rollouts) -> States:
        assert rollouts.drawn_steps is not None
        trajectory, rows, steps = rollouts.trajectory, rollouts.rows, rollouts.drawn_steps.flatten()
        return rollouts.states(trajectory.state(rows, steps), trajectory.predicted(rows, steps), synthetic=False)
