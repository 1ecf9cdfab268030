"""What a method's own loss is given, and the two terms that most of them share."""

from dataclasses import dataclass, field

import torch
from torch import Tensor


def k3(difference: Tensor) -> Tensor:
    """An estimate of the KL divergence that is never negative, from the other policy's log-probability minus ours."""
    return difference.exp() - difference - 1


@dataclass(frozen=True)
class Update:
    """Some rollouts' states in one update. The first five are (rollouts, states, canvas), and 0 outside M."""

    current: Tensor  # log-probabilities, with gradients
    old: Tensor
    reference: Tensor
    scored: Tensor  # M
    weights: Tensor
    advantages: Tensor  # (rollouts, states)
    lengths: Tensor  # (rollouts,): the tokens that may be trained
    mean_length: Tensor  # over the rollouts of all processes
    canvas: int  # L
    block_causal: bool
    clip_range: tuple[float, float]  # 1 - ε, 1 + ε
    clips: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # for the log: ratios clipped, and ratios in all

    def clipped(self, log_ratio: Tensor, advantages: Tensor, counted: Tensor | None = None) -> Tensor:
        """PPO's surrogate, -min(ρA, clip(ρ)A), where `counted` is true and 0 elsewhere."""
        ratio = log_ratio.exp()
        plain, held = ratio * advantages, ratio.clamp(*self.clip_range) * advantages
        counted = torch.ones_like(plain, dtype=torch.bool) if counted is None else counted
        self.clips.append((((held < plain) & counted).sum(), counted.sum()))
        return -torch.minimum(plain, held) * counted

    def token_surrogate(self) -> Tensor:
        return self.clipped(self.current - self.old, self.advantages[..., None], self.scored)

    def token_kl(self) -> Tensor:
        return k3(self.reference - self.current)

    def total(self, per_token: Tensor) -> Tensor:
        """Each rollout's weighted sum over its states and tokens."""
        return (self.weights * per_token).sum(dim=(1, 2))
