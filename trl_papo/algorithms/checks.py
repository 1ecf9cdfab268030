"""Checks what an algorithm defines and returns, since most mistakes there would otherwise train in silence."""

import difflib
import warnings

from torch import Tensor

from trl_papo.algorithms.base import Algorithm
from trl_papo.algorithms.rollouts import Rollouts
from trl_papo.algorithms.update import Update
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.scoring.policy import States

_HOOKS = [name for name in vars(Algorithm) if not name.startswith("_")]


def warn_of_misspelt_hooks(method: type[Algorithm]) -> None:
    """Warn of a name that is nearly one which the trainer reads, where the class does not define that one too."""
    for name in (name for name in vars(method) if name not in _HOOKS and not name.startswith("_")):
        for meant in set(difflib.get_close_matches(name, _HOOKS, n=1, cutoff=0.9)) - vars(method).keys():
            warnings.warn(
                f"{method.__name__} defines {name}, which the trainer never reads. Did you mean {meant}?", stacklevel=1
            )


def check_suits(algorithm: Algorithm, family: Family) -> None:
    """Refuse a method whose states need a mask token that the model lacks."""
    if family.masks:
        return
    kind = type(algorithm)
    owner = next(each for each in kind.__mro__ if "_without_masks" in vars(each))
    if algorithm._without_masks is None or kind.states is not owner.states:  # type: ignore[attr-defined]
        raise PapoError(
            f"{getattr(kind, 'name', kind.__name__)} trains on masked states, and {family.name} has no mask token. Use "
            "papo, or a method that needs only the score of a finished reply: espo, coupled_grpo or wd1."
        )
    if getattr(algorithm.config, "lookahead_steps", 1) > 1:
        raise PapoError(f"lookahead_steps fills in masks, and {family.name} has no mask token. Leave it at 1.")
    if algorithm._without_masks == "steps" and getattr(algorithm.config, "trained_tokens", None) == "masked":
        warnings.warn(
            f"On {family.name}, set trained_tokens to 'committed'. The default, 'masked', also trains the tokens that "
            "a step did not accept, and a tiny model learned little from it.",
            stacklevel=1,
        )


def checked_advantages(advantages: Tensor, rollouts: Rollouts) -> Tensor:
    """Return what `advantages` gave, with 0 for the rollouts that no reward scored."""
    rows, canvas = rollouts.trained.shape
    if advantages.shape not in (shapes := ((rows, rollouts.iterations), (rows, rollouts.iterations, canvas))):
        raise PapoError(f"advantages() gave the shape {tuple(advantages.shape)}, not {shapes[0]} or {shapes[1]}.")
    return advantages.detach().masked_fill(rollouts.rewards.isnan().view(-1, *[1] * (advantages.dim() - 1)), 0.0)


def checked_states(made: object, rollouts: Rollouts) -> States:
    """Return what `states` gave, if that is μ · K states for each rollout."""
    if not isinstance(made, States):
        raise PapoError(f"states() gave a {type(made).__name__}; return rollouts.masking() or rollouts.replaying().")
    if len(made.canvas) != len(rollouts.rows):
        wanted = f"{rollouts.iterations} for each of {len(rollouts.trained)} rollouts"
        raise PapoError(f"states() gave {len(made.canvas)} states, not {wanted}.")
    return made


class _WatchedUpdate(Update):
    """Notes whether a loss has looked at the reference policy."""

    was_reference_read = False

    def __getattribute__(self, name: str) -> object:
        if name == "reference":
            object.__setattr__(self, "was_reference_read", True)
        return super().__getattribute__(name)


def checked_loss(algorithm: Algorithm, update: Update, has_reference: bool) -> Tensor:
    """Return the mean of the algorithm's own loss over the rollouts."""
    losses, name = algorithm.loss(watched := _WatchedUpdate(**vars(update))), type(algorithm).__name__
    if not isinstance(losses, Tensor) or (update.current.requires_grad and not losses.requires_grad):
        raise PapoError(f"{name}.loss must return a tensor that is computed from update.current, with its gradient.")
    if losses.numel() != len(update.current):
        warnings.warn(
            f"{name}.loss gave the shape {tuple(losses.shape)}, and not one number for each of {len(update.current)} "
            "rollouts. Its mean is taken, which may scale the gradient otherwise than you meant.",
            stacklevel=1,
        )
    if has_reference and not watched.was_reference_read:
        warnings.warn(
            f"beta has no effect, because {name}.loss does not read the reference policy. Add self.config.beta * "
            "update.total(update.token_kl()) to it, or set beta to 0.",
            stacklevel=1,
        )
    return losses.mean()
