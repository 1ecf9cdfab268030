"""A layer's pieces are computed in three ways, which agree up to rounding.

`STANDARD` is differentiable, a `RolloutArithmetic` serves one batch of rollouts, and `COMPILED` serves their step of
fixed shape. Queries, keys and values have the shape (rows, columns, heads, size).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import torch
from peft.tuners import lora
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import rms_norm, scaled_dot_product_attention, silu
from transformers import PreTrainedConfig
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.models.llama.modeling_llama import LlamaRMSNorm, eager_attention_forward
from transformers.models.qwen2.modeling_qwen2 import Qwen2RMSNorm
from transformers.models.qwen3.modeling_qwen3 import Qwen3RMSNorm

from trl_papo.models.layers.products import FastLinear, gains, linear, product

# Not cuDNN, which builds and keeps a graph for each shape: ours change at every step.
_BACKENDS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
_NORMS = (LlamaRMSNorm, Qwen2RMSNorm, Qwen3RMSNorm)
_LINEARS = (nn.Linear, FastLinear)

FOLDED_BYTES = 2**28  # the most that second copies of adapted weights may take

Activation = Callable[[Tensor], Tensor]


class AttentionModule(Protocol):
    """Names what a layer and transformers' attention functions read of an attention module."""

    head_dim: int
    num_key_value_groups: int
    config: PreTrainedConfig


class Arithmetic:
    """Keeps gradients, and rounds where the families' own code does. All log-probabilities come from it."""

    tokens_at_once: int | None = None  # in the MLP

    def norm(self, module: nn.Module, hidden: Tensor) -> Tensor:
        return module(hidden)

    def rotate(self, heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        """Apply the rotary embedding, in the dtype of `cos`. `sin` already carries the sign of each half.

        Where `cos` is narrower than a head, the channels after it stay as they are.
        """
        wide = heads[..., : cos.shape[-1]].to(cos.dtype)
        turned = torch.addcmul(wide * cos, wide.roll(wide.shape[-1] // 2, dims=-1), sin)
        if wide.shape[-1] < heads.shape[-1]:
            turned = torch.cat([turned, heads[..., wide.shape[-1] :]], dim=-1)
        return turned.to(heads.dtype)

    def attend(
        self, attention: AttentionModule, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None
    ) -> Tensor:
        """Return what each query takes from the values, of shape (rows, queries, d)."""
        function = eager_attention_forward if _is_eager(attention) else sdpa_attention_forward
        heads_first = (heads.transpose(1, 2) for heads in (queries, keys, values))
        with _attention_kernels(queries):
            mixed, _ = function(attention, *heads_first, mask, scaling=attention.head_dim**-0.5, is_causal=False)
        return mixed.flatten(2)

    def gate(self, activation: Activation, gate: Tensor, up: Tensor) -> Tensor:
        return activation(gate) * up

    def project(self, projection: nn.Module, hidden: Tensor) -> Tensor:
        return projection(hidden)

    def add_projected(self, residual: Tensor, projection: nn.Module, hidden: Tensor) -> Tensor:
        return residual + projection(hidden)


class CompiledArithmetic(Arithmetic):
    """Attends without copying the cache, and leaves the fusing of all else to the compiler."""

    def attend(
        self, attention: AttentionModule, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None
    ) -> Tensor:
        """Heads that share keys attend as one head with more queries, so the cache is not copied for each of them."""
        if _is_eager(attention):
            return super().attend(attention, queries, keys, values, mask)
        rows, columns, heads, size = queries.shape
        sharing = heads // keys.shape[2]
        if sharing == 1:
            return _mix(queries.transpose(1, 2), keys, values, mask).transpose(1, 2).flatten(2)
        stacked = queries.view(rows, columns, -1, sharing, size).transpose(1, 2).flatten(2, 3)
        if mask is not None and mask.shape[2] > 1:
            mask = mask[:, :, :, None].expand(-1, -1, -1, sharing, -1).flatten(2, 3)
        return _mix(stacked, keys, values, mask).unflatten(2, (columns, sharing)).transpose(1, 2).flatten(2)


class RolloutArithmetic(CompiledArithmetic):
    """Fuses operations and overwrites their inputs, which saves kernels and copies. It cannot give gradients."""

    tokens_at_once = 4096  # the MLP's activations are a large batch's peak memory

    def __init__(self) -> None:
        self._folded: dict[nn.Module, tuple[Tensor, Tensor | None]] = {}
        self._room = FOLDED_BYTES

    def norm(self, module: LlamaRMSNorm, hidden: Tensor) -> Tensor:
        if not _is_plain(module, _NORMS, hidden):
            return module(hidden)
        if hidden.is_cpu and hidden.dtype == torch.float32:  # torch fuses `rms_norm` on GPUs only
            length = torch.linalg.vector_norm(hidden, dim=-1, keepdim=True)
            variance = torch.full_like(length, module.variance_epsilon)
            variance.addcmul_(length, length, value=1 / hidden.shape[-1])
            return (hidden * variance.rsqrt_()).mul_(module.weight)
        device = hidden.device.type  # on a GPU, autocast would make the result float32
        with torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext():
            return rms_norm(hidden, hidden.shape[-1:], module.weight, module.variance_epsilon)

    def rotate(self, heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        if cos.shape[-1] < heads.shape[-1]:
            return super().rotate(heads, cos, sin)
        swapped = heads.roll(heads.shape[-1] // 2, dims=-1)
        swapped = swapped.mul_(sin) if swapped.dtype == sin.dtype else swapped * sin
        return torch.addcmul(swapped, heads, cos, out=heads)

    def gate(self, activation: Activation, gate: Tensor, up: Tensor) -> Tensor:
        return (silu(gate, inplace=True) if activation is silu else activation(gate)).mul_(up)

    def project(self, projection: nn.Module, hidden: Tensor) -> Tensor:
        """Skip PEFT's forward pass. In float32, LoRA is folded into a copy of its weight, which stands still here.

        In 16 bits a small adapter would round away in that sum, so its product is added to the result in place.
        """
        if (folded := self._folded.get(projection)) is not None:
            return linear(hidden, *folded)
        if (factors := _plain_lora(projection, hidden)) is None:
            return projection(hidden)
        (first, second, scale), base = factors, projection.get_submodule("base_layer")
        is_exact = hidden.dtype == torch.float32 and not torch.is_autocast_enabled(hidden.device.type)
        is_exact = is_exact and _is_plain(base, _LINEARS, hidden)
        if is_exact and isinstance(base, nn.Linear) and base.weight.nbytes <= self._room:
            self._room -= base.weight.nbytes
            self._folded[projection] = base.weight.addmm(second, first, alpha=scale), base.bias
            return linear(hidden, *self._folded[projection])
        result, low = base(hidden), linear(hidden, first).flatten(0, -2)
        result.view(-1, result.shape[-1]).addmm_(low, second.to(low.dtype).T, alpha=scale)
        return result

    def add_projected(self, residual: Tensor, projection: nn.Module, hidden: Tensor) -> Tensor:
        unbiased = getattr(projection, "bias", None) is None and residual.dtype == hidden.dtype
        if isinstance(projection, nn.Linear) and _is_plain(projection, _LINEARS, hidden) and unbiased:
            if isinstance(projection, FastLinear) and gains(hidden, projection.weight):
                return product(hidden, projection.weight, onto=residual)
            residual.view(-1, residual.shape[-1]).addmm_(hidden.flatten(0, -2), projection.weight.T)
            return residual
        return residual.add_(self.project(projection, hidden))


def additive_mask(visible: Tensor, dtype: torch.dtype) -> Tensor:
    """Turn (rows, queries, keys) booleans into the 4-D mask that both eager attention and sdpa read rightly."""
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, torch.finfo(dtype).min)[:, None]


def _mix(heads_first: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
    with _attention_kernels(keys):
        return scaled_dot_product_attention(heads_first, keys.transpose(1, 2), values.transpose(1, 2), mask)


def _is_bare(module: nn.Module, classes: tuple[type, ...]) -> bool:
    hooked = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return type(module) in classes and not hooked


def _is_plain(module: nn.Module, classes: tuple[type, ...], hidden: Tensor) -> bool:
    """Say whether a module's weight can stand in for a call: it has no adapter, quantisation, hook or cast."""
    return _is_bare(module, classes) and module.weight.dtype == hidden.dtype


def _plain_lora(module: lora.Linear, hidden: Tensor) -> tuple[Tensor, Tensor, float] | None:
    """Return the two factors and the scale, if all that the module does is add their product to its base's."""
    if not _is_bare(module, (lora.Linear,)) or module.training or module.disable_adapters or module.merged:
        return None
    if len(names := module.active_adapters) != 1 or names[0] not in module.lora_A or names[0] in module.lora_variant:
        return None
    first, second = module.lora_A[names[0]], module.lora_B[names[0]]
    if not (_is_bare(first, _LINEARS) and _is_bare(second, _LINEARS) and second.bias is None):
        return None
    is_cast = first.weight.dtype == hidden.dtype or torch.is_autocast_enabled(hidden.device.type)
    return (first.weight, second.weight, module.scaling[names[0]]) if is_cast else None


def _is_eager(attention: AttentionModule) -> bool:
    return attention.config._attn_implementation == "eager"


def _attention_kernels(queries: Tensor) -> AbstractContextManager[object]:
    return sdpa_kernel(_BACKENDS) if queries.is_cuda else nullcontext()


STANDARD, COMPILED = Arithmetic(), CompiledArithmetic()
