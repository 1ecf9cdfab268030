"""Copies of what is trained in a model."""

import copy
from contextlib import ExitStack

from torch import Tensor, nn

from trl_papo.models.adapters import Model


def trained_copy(model: nn.Module) -> dict[str, Tensor]:
    """Copy the trainable weights whole, also where ZeRO-3 has split them."""
    trained = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    with ExitStack() as stack:
        if any(hasattr(weight, "ds_id") for weight in trained.values()):
            import deepspeed

            stack.enter_context(deepspeed.zero.GatheredParameters(list(trained.values())))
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
