"""Copies of what is trained in a model."""

import copy
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor, nn

from trl_papo.models.adapters import Model


def whole(weights: Iterable[Tensor], writes: bool = False) -> AbstractContextManager[object]:
    """Gather those of the weights that ZeRO-3 has split. With `writes`, the first process's changes are kept."""
    if not (split := [weight for weight in weights if hasattr(weight, "ds_id")]):
        return nullcontext()
    import deepspeed

    return deepspeed.zero.GatheredParameters(split, modifier_rank=0 if writes else None)


def trained_copy(model: nn.Module) -> dict[str, Tensor]:
    """Copy the trainable weights whole, also where ZeRO-3 has split them."""
    trained = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    with whole(trained.values()):
        return {name: weight.detach().clone() for name, weight in trained.items()}


def twin_of(model: Model) -> Model:
    """Make a second model that shares the frozen weights and has float32 copies of the trainable ones.

    With an adapter, that is a second adapter on the same base. Under ZeRO-3 it runs only while the base is gathered, as
    it is throughout a cycle.
    """
    model = getattr(model, "_orig_mod", model)
    copies = trained_copy(model)
    replacements = {
        id(weight): nn.Parameter(copies[name].float()) if name in copies else weight
        for name, weight in model.named_parameters()
    }
    return copy.deepcopy(model, replacements)
