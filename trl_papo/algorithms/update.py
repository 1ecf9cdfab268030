"""What a method's own loss is given, and the two terms that most of them share."""

from dataclasses import dataclass, field

import torch
from torch import Tensor


def k3(difference: Tensor) -> Tensor:
    """An estimate of the KL divergence that is never negative, from the other policy's log-probability minus ours."""
    return difference.exp() - difference - 1


@dataclass(frozen=True)
class Update:
    """This holds some states of some rollouts in one update, for a method's own loss.

    The first five fields have the shape (rollouts, states, canvas), and are 0 at the positions that are not scored.

    Attributes:
        current: The log-probabilities of the final tokens under the model as it is, with gradients.
        old: The same before the cycle's first update.
        reference: The same under the KL reference. Without one, this is `current` with no gradient.
        scored: True at the positions that are trained on, which the paper calls M.
        weights: Each token's weight, as the states gave it, or else 1.
        advantages: Of shape (rollouts, states), or (rollouts, states, canvas) if the method gave one for each token.
        lengths: The number of each rollout's tokens that may be trained on, of shape (rollouts,).
        mean_length: The mean of that over the cycle's rollouts on all processes.
        canvas: The length of the canvas, `max_completion_length`.
        block_causal: Whether the model hides later blocks from earlier ones.
        clip_range: The least and the largest ratio that is not clipped, 1 - ε and 1 + ε.
        clips: For the log, `clipped` notes here how many ratios it clipped, and of how many.
    """

    current: Tensor
    old: Tensor
    reference: Tensor
    scored: Tensor
    weights: Tensor
    advantages: Tensor
    lengths: Tensor
    mean_length: Tensor
    canvas: int
    block_causal: bool
    clip_range: tuple[float, float]
    clips: list[tuple[Tensor, Tensor]] = field(default_factory=list)

    @property
    def token_advantages(self) -> Tensor:
        """These are the advantages in a shape that broadcasts against `current`, whichever kind the method gave."""
        return self.advantages if self.advantages.dim() == 3 else self.advantages[..., None]

    def clipped(self, log_ratio: Tensor, advantages: Tensor, counted: Tensor | None = None) -> Tensor:
        """Return PPO's surrogate, -min(ρA, clip(ρ)A), where `counted` is true and 0 elsewhere."""
        ratio = log_ratio.exp()
        plain, held = ratio * advantages, ratio.clamp(*self.clip_range) * advantages
        counted = torch.ones_like(plain, dtype=torch.bool) if counted is None else counted
        self.clips.append((((held < plain) & counted).sum(), counted.sum()))
        return -torch.minimum(plain, held) * counted

    def token_surrogate(self) -> Tensor:
        """Return the clipped surrogate of each scored token, in the shape of `current`."""
        return self.clipped(self.current - self.old, self.token_advantages, self.scored)

    def token_kl(self) -> Tensor:
        """Return each scored token's estimate of the KL divergence from the reference, in the shape of `current`."""
        return k3(self.reference - self.current)

    def total(self, per_token: Tensor) -> Tensor:
        """Sum values in the shape of `current` over each rollout's states and tokens, by their `weights`."""
        return (self.weights * per_token).sum(dim=(1, 2))
