"""A variant of PAPO that credits a prediction's reward to the predicted tokens, which earned it."""

from dataclasses import replace

import torch
from torch import Tensor

from trl_papo.algorithms import ALGORITHMS, Rollouts, Update
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.models.scoring.policy import States


class DraftCredit(ALGORITHMS["papo"]):
    """The outcome trains the tokens that a step committed, and the process reward all that it predicted."""

    name = "draft_credit"

    def group_advantages(self, rewards: GroupRewards) -> Tensor:
        self.of_drafts = rewards.relative(rewards.predictions()).flatten(0, 1)
        return rewards.relative(rewards.outcomes)

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        predicted, committed = self.states(rollouts).scored, super().states(rollouts).scored
        of_drafts = self.of_drafts[rollouts.first_row :][: len(advantages)].to(advantages.device)

        def spread(values: Tensor, tokens: Tensor) -> Tensor:
            return values.reshape(-1, 1) * tokens / tokens.sum(dim=1, keepdim=True).clamp(min=1)

        weight = 1.0 if self.config.process_reward_weight is None else self.config.process_reward_weight
        both = spread(advantages, committed) + weight * spread(of_drafts, predicted)
        return both.unflatten(0, advantages.shape) / rollouts.per_update

    def states(self, rollouts: Rollouts) -> States:
        """Score each drawn step's prediction, through its own first stop token."""
        trajectory, rows, steps = rollouts.trajectory, rollouts.rows, rollouts.drawn_steps.flatten()
        drafts, states = trajectory.prediction(rows, steps), super().states(rollouts)
        lengths = drafts.new_tensor([len(ids) for ids in trajectory.cut(drafts)])
        in_draft = torch.arange(drafts.shape[1], device=drafts.device) < lengths[:, None]
        return replace(states, targets=drafts, scored=states.scored | (trajectory.predicted(rows, steps) & in_draft))

    def loss(self, update: Update) -> Tensor:
        return update.total(update.token_surrogate())
