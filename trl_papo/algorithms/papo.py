"""PAPO: train on states that the rollout really passed through, drawn by entropy and rewarded for their predictions."""

from dataclasses import replace

from torch import Tensor

from trl_papo.algorithms.advantages import step_rewards
from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.models.scoring.policy import States


class PAPO(Algorithm):
    """This is Process Aligned Policy Optimization. Its loss is TRL's, on the states below (Eq. 8)."""

    name = "papo"
    process_reward_weight = 1.0
    replays = True
    _without_masks = "steps"
    settings = ("entropy_alpha", "trained_tokens")

    @property
    def needs_only_block(self) -> bool:  # type: ignore[override]
        """The paper's states score every mask, also beyond the block."""
        return getattr(self.config, "trained_tokens", None) == "committed"

    def step_weights(self, rollouts: Rollouts) -> Tensor:
        """Draw most often the steps at which the model was least sure (Eq. 6, 7)."""
        return rollouts.entropies

    def group_advantages(self, rewards: GroupRewards) -> Tensor:
        """Add to each outcome the reward of the drawn step's prediction (Eq. 5), and compare at that step (Eq. 2)."""
        at_step = rewards.outcomes
        if self._process_weight:
            at_step = step_rewards(rewards.outcomes, rewards.predictions(), self._process_weight)
        return rewards.among_scored(self.within_groups, rewards.relative(at_step))

    def states(self, rollouts: Rollouts) -> States:
        """Rebuild the canvas of each drawn step, and score the final tokens that it predicted, or just committed."""
        assert rollouts.drawn_steps is not None
        trajectory, rows, steps = rollouts.trajectory, rollouts.rows, rollouts.drawn_steps.flatten()
        scored = trajectory.predicted(rows, steps)
        if getattr(self.config, "trained_tokens", None) == "committed":
            scored &= trajectory.commit_step[rows] == steps[:, None]
        states = rollouts.states(trajectory.state(rows, steps), scored, synthetic=False)
        return replace(states, **trajectory._context(rows, steps))
