"""Three ways to compute the pieces of a layer. They agree up to rounding. Heads are (rows, columns, heads, size)."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import rms_norm, scaled_dot_product_attention, silu
from transformers import PreTrainedConfig
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.models.llama.modeling_llama import LlamaRMSNorm, eager_attention_forward
from transformers.models.qwen2.modeling_qwen2 import Qwen2RMSNorm
from transformers.models.qwen3.modeling_qwen3 import Qwen3RMSNorm

# Not cuDNN, which builds and keeps a graph for each shape: ours change at every step.
_BACKENDS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
_NORMS = (LlamaRMSNorm, Qwen2RMSNorm, Qwen3RMSNorm)

Activation = Callable[[Tensor], Tensor]


class AttentionModule(Protocol):
    """What transformers' attention functions, and a layer, read of an attention module."""

    head_dim: int
    num_key_value_groups: int
    config: PreTrainedConfig


class Arithmetic:
    """Differentiable, and rounds where the families' own code does. All log-probabilities come from it."""

    tokens_at_once: int | None = None  # in the MLP

    def norm(self, module: nn.Module, states: Tensor) -> Tensor:
        return module(states)

    def rotate(self, heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        """Rotary embedding, in the dtype of `cos`. `sin` already carries the sign of each half.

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
        """(rows, queries, d)"""
        function = eager_attention_forward if _is_eager(attention) else sdpa_attention_forward
        heads_first = (heads.transpose(1, 2) for heads in (queries, keys, values))
        with _attention_kernels(queries):
            mixed, _ = function(attention, *heads_first, mask, scaling=attention.head_dim**-0.5, is_causal=False)
        return mixed.flatten(2)

    def gate(self, activation: Activation, gate: Tensor, up: Tensor) -> Tensor:
        return activation(gate) * up

    def project(self, projection: nn.Module, states: Tensor) -> Tensor:
        return projection(states)

    def add_projected(self, hidden: Tensor, projection: nn.Module, states: Tensor) -> Tensor:
        return hidden + projection(states)


class CompiledArithmetic(Arithmetic):
    """For compiled rollouts, where the compiler does the fusing."""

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


class LeanArithmetic(CompiledArithmetic):
    """For rollouts: fused operations that overwrite their inputs, so fewer kernels and fewer copies. No gradients."""

    tokens_at_once = 4096  # the MLP's activations are a large batch's peak memory

    def norm(self, module: LlamaRMSNorm, states: Tensor) -> Tensor:
        if not is_plain(module, _NORMS, states):
            return module(states)
        if states.is_cpu and states.dtype == torch.float32:  # torch fuses `rms_norm` on GPUs only
            length = torch.linalg.vector_norm(states, dim=-1, keepdim=True)
            variance = torch.full_like(length, module.variance_epsilon)
            variance.addcmul_(length, length, value=1 / states.shape[-1])
            return (states * variance.rsqrt_()).mul_(module.weight)
        device = states.device.type  # on a GPU, autocast would make the result float32
        with torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext():
            return rms_norm(states, states.shape[-1:], module.weight, module.variance_epsilon)

    def rotate(self, heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        if cos.shape[-1] < heads.shape[-1]:
            return super().rotate(heads, cos, sin)
        swapped = heads.roll(heads.shape[-1] // 2, dims=-1)
        swapped = swapped.mul_(sin) if swapped.dtype == sin.dtype else swapped * sin
        return torch.addcmul(swapped, heads, cos, out=heads)

    def gate(self, activation: Activation, gate: Tensor, up: Tensor) -> Tensor:
        return (silu(gate, inplace=True) if activation is silu else activation(gate)).mul_(up)

    def add_projected(self, hidden: Tensor, projection: nn.Module, states: Tensor) -> Tensor:
        unbiased = getattr(projection, "bias", None) is None and hidden.dtype == states.dtype
        if isinstance(projection, nn.Linear) and is_plain(projection, (nn.Linear,), states) and unbiased:
            hidden.view(-1, hidden.shape[-1]).addmm_(states.flatten(0, -2), projection.weight.T)
            return hidden
        return hidden.add_(self.project(projection, states))


def additive_mask(visible: Tensor, dtype: torch.dtype) -> Tensor:
    """(rows, queries, keys) booleans as the 4-D mask that both eager attention and sdpa read rightly."""
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, torch.finfo(dtype).min)[:, None]


def _mix(heads_first: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
    with _attention_kernels(keys):
        return scaled_dot_product_attention(heads_first, keys.transpose(1, 2), values.transpose(1, 2), mask)


def is_bare(module: nn.Module, classes: tuple[type, ...]) -> bool:
    hooked = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return type(module) in classes and not hooked


def is_plain(module: nn.Module, classes: tuple[type, ...], states: Tensor) -> bool:
    """Whether its weight can stand in for a call: no adapter, quantisation, offloading, hook or cast is in play."""
    return is_bare(module, classes) and module.weight.dtype == states.dtype


def _is_eager(attention: AttentionModule) -> bool:
    return attention.config._attn_implementation == "eager"


def _attention_kernels(queries: Tensor) -> AbstractContextManager[object]:
    return sdpa_kernel(_BACKENDS) if queries.is_cuda else nullcontext()


STANDARD, COMPILED = Arithmetic(), CompiledArithmetic()
