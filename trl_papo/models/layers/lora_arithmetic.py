"""LoRA in a rollout, where the weights stand still and PEFT's own forward pass takes up to a fifth of the time."""

import torch
from peft.tuners import lora
from torch import Tensor, nn
from torch.nn.functional import linear

from trl_papo.models.layers.arithmetic import LeanArithmetic, is_bare, is_plain

FOLDED_BYTES = 2**28  # the most that second copies of adapted weights may take


class RolloutArithmetic(LeanArithmetic):
    """For one batch of rollouts. It folds an adapter into a copy of its weight, in float32 only.

    In 16 bits a small adapter would round away in that sum. There its product is added to the output, in place.
    """

    def __init__(self) -> None:
        self._folded: dict[nn.Module, tuple[Tensor, Tensor | None]] = {}
        self._room = FOLDED_BYTES

    def project(self, projection: nn.Module, states: Tensor) -> Tensor:
        if (folded := self._folded.get(projection)) is not None:
            return linear(states, *folded)
        if (factors := _plain_lora(projection, states)) is None:
            return projection(states)
        (first, second, scale), base = factors, projection.get_submodule("base_layer")
        is_exact = states.dtype == torch.float32 and not torch.is_autocast_enabled(states.device.type)
        if (
            is_exact
            and isinstance(base, nn.Linear)
            and is_plain(base, (nn.Linear,), states)
            and base.weight.nbytes <= self._room
        ):
            self._room -= base.weight.nbytes
            self._folded[projection] = base.weight.addmm(second, first, alpha=scale), base.bias
            return linear(states, *self._folded[projection])
        result, low = base(states), linear(states, first).flatten(0, -2)
        result.view(-1, result.shape[-1]).addmm_(low, second.to(low.dtype).T, alpha=scale)
        return result


def _plain_lora(module: lora.Linear, states: Tensor) -> tuple[Tensor, Tensor, float] | None:
    """The two factors and the scale, where the module adds just their product to its base."""
    if not is_bare(module, (lora.Linear,)) or module.training or module.disable_adapters or module.merged:
        return None
    if len(names := module.active_adapters) != 1 or names[0] not in module.lora_A or names[0] in module.lora_variant:
        return None
    first, second = module.lora_A[names[0]], module.lora_B[names[0]]
    if not (is_bare(first, (nn.Linear,)) and is_bare(second, (nn.Linear,)) and second.bias is None):
        return None
    is_cast = first.weight.dtype == states.dtype or torch.is_autocast_enabled(states.device.type)
    return (first.weight, second.weight, module.scaling[names[0]]) if is_cast else None
