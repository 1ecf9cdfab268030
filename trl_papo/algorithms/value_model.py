"""TraceRL's value model, which gives each token an advantage by the step that wrote it."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from trl import GRPOConfig

from trl_papo.models.adapters import Model, base_of
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.models.twin import twin_of


def token_returns(
    rewards: Tensor, values: Tensor, steps: Tensor, counted: Tensor, gamma: float, lam: float
) -> tuple[Tensor, Tensor]:
    """Estimate each token's return and advantage, with the reward given to the tokens of a reply's last step.

    Args:
        rewards: One for each reply, of shape (rows,).
        values: Each token's value, of shape (rows, canvas).
        steps: The step that wrote each token, of the same shape.
        counted: The tokens that count, of the same shape. A step that wrote none of them is passed over.
        gamma: The discount from one step to the next.
        lam: How far an advantage looks ahead, from one step at 0 to the reply's end at 1.

    Returns:
        The returns and the advantages, of shape (rows, canvas), with 0 for the tokens that do not count.
    """
    returns, advantages = torch.zeros_like(values), torch.zeros_like(values)
    reward, next_return, ahead = rewards[:, None], torch.zeros_like(values[:, :1]), torch.zeros_like(values[:, :1])
    for step in steps[counted].unique().flip(0):
        written = counted & (steps == step)
        is_step, count = written.any(dim=1, keepdim=True), written.sum(dim=1, keepdim=True).clamp(min=1)
        own_return, target = reward + gamma * next_return, reward + gamma * ahead
        returns, advantages = returns + written * own_return, advantages + written * (target - values)
        value = (written * values).sum(dim=1, keepdim=True) / count
        next_return = torch.where(is_step, own_return, next_return)
        ahead = torch.where(is_step, value + lam * (target - value), ahead)  # the step's V + λA
        reward = reward * ~is_step
    return returns, advantages


def value_loss(values: Tensor, old: Tensor, returns: Tensor, clip: float) -> Tensor:
    """Return each token's half squared error, where moving further than `clip` from the old value gains nothing."""
    held = old + (values - old).clamp(-clip, clip)
    return torch.maximum((values - returns) ** 2, (held - returns) ** 2) / 2


class ValueModel(nn.Module):
    """A second copy of whatever is trained in the policy, and a linear head that starts at zero."""

    def __init__(self, policy: Model, config: GRPOConfig) -> None:
        super().__init__()
        self.backbone, self._in_bf16 = twin_of(policy).train(), bool(config.bf16)
        if config.activation_checkpointing:
            self.backbone.activation_checkpointing_enable()
        self.head = nn.Parameter(torch.zeros(base_of(policy).get_output_embeddings().in_features))

    def forward(self, policy: Policy, states: States) -> Tensor:
        """Give the value of each scored token, of shape (states, canvas), and 0 elsewhere."""
        values = torch.zeros_like(states.canvas, dtype=torch.float32)
        if not states.scored.any():
            return values
        with torch.autocast(values.device.type, torch.bfloat16, enabled=self._in_bf16):
            hidden, _ = replace(policy, model=base_of(self.backbone), cfg_scale=0.0).scored_hidden(states)
        return values.masked_scatter(states.scored, (hidden.float() * self.head).sum(dim=1))
