"""The arithmetic of rollouts, which makes as few calls and copies as it can."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from peft.tuners import lora
from torch import Tensor, nn
from torch.nn.functional import rms_norm, scaled_dot_product_attention, silu
from transformers.models.llama.modeling_llama import LlamaRMSNorm
from transformers.models.qwen2.modeling_qwen2 import Qwen2RMSNorm
from transformers.models.qwen3.modeling_qwen3 import Qwen3RMSNorm

from trl_papo.models.layers.arithmetic import (
    Activation,
    Arithmetic,
    AttentionModule,
    HeadNorms,
    attention_kernels,
    is_eager,
)
from trl_papo.models.layers.products import FastLinear, gains, linear, product

_NORMS = (LlamaRMSNorm, Qwen2RMSNorm, Qwen3RMSNorm)
_LINEARS = (nn.Linear, FastLinear)

FOLDED_BYTES = 2**28  # the most that second copies of adapted weights may take


class _Matrix(NamedTuple):
    """Stands in for a linear layer, with its transpose made once."""

    weight: Tensor
    transposed: Tensor
    bias: Tensor | None

    def times(self, hidden: Tensor) -> Tensor:
        if hidden.dim() > 2 or gains(hidden, self.weight):
            return linear(hidden, self.weight, self.bias)
        return hidden.mm(self.transposed) if self.bias is None else self.bias.addmm(hidden, self.transposed)

    def add_to(self, residual: Tensor, hidden: Tensor) -> Tensor:
        if gains(hidden, self.weight):
            return product(hidden, self.weight, onto=residual)
        flat = residual if residual.dim() == 2 else residual.view(-1, residual.shape[-1])
        flat.addmm_(hidden if hidden.dim() == 2 else hidden.flatten(0, -2), self.transposed)
        return residual


class _Norm(NamedTuple):
    """Stands in for an RMS norm, or for one on each head."""

    weight: Tensor
    epsilon: float
    floor: Tensor | None  # for float32 on a CPU, where torch does not fuse `rms_norm`

    @classmethod
    def of(cls, weight: Tensor, epsilon: float) -> "_Norm":
        if not (weight.is_cpu and weight.dtype == torch.float32):
            return cls(weight, epsilon, None)
        size = weight.shape[-1]
        return cls(weight * size**0.5, epsilon, weight.new_tensor((size * epsilon) ** 0.5))

    def __call__(self, hidden: Tensor, out: Tensor | None = None) -> Tensor:
        if self.floor is not None:
            length = torch.linalg.vector_norm(hidden, dim=-1, keepdim=True).hypot_(self.floor)
            return torch.div(hidden, length, out=out).mul_(self.weight)
        device = hidden.device.type  # on a GPU, autocast would make the result float32
        with torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext():
            if out is None:
                return rms_norm(hidden, hidden.shape[-1:], self.weight, self.epsilon)
            return torch.mul(rms_norm(hidden, hidden.shape[-1:], None, self.epsilon), self.weight, out=out)


class RolloutArithmetic(Arithmetic):
    """Fuses operations and overwrites their inputs, so it cannot give gradients.

    It looks at each module once, so it serves only while the weights, the hooks and autocast stay as they are.
    """

    tokens_at_once = 4096  # the MLP's activations are a large batch's peak memory

    def __init__(self) -> None:
        self._matrices: dict[nn.Module, _Matrix | None] = {}
        self._norms: dict[nn.Module | HeadNorms, _Norm | None] = {}
        self._heads: tuple[Tensor, ...] | None = None
        self._room = FOLDED_BYTES

    def norm(self, module: LlamaRMSNorm, hidden: Tensor) -> Tensor:
        if module not in self._norms:
            is_plain = _is_plain(module, _NORMS, hidden)
            self._norms[module] = _Norm.of(module.weight, module.variance_epsilon) if is_plain else None
        return (self._norms[module] or module)(hidden)

    def rotate(self, heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        turned = heads if cos.shape[-1] == heads.shape[-1] else heads[..., : cos.shape[-1]]
        swapped = turned.roll(turned.shape[-1] // 2, dims=-1)
        swapped = swapped.mul_(sin) if swapped.dtype == sin.dtype else swapped * sin
        torch.addcmul(swapped, turned, cos, out=turned)
        return heads

    def heads(
        self, attention: AttentionModule, projected: list[Tensor], norms: HeadNorms, cos: Tensor, sin: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Queries and keys go through each operation together, in a buffer that all layers use in turn."""
        shape = len(projected[0]), sum(each.shape[1] for each in projected)
        if self._heads is None or self._heads[0].shape != shape:
            heads = (joined := projected[0].new_empty(shape)).unflatten(1, (-1, attention.head_dim))
            shared = heads.shape[1] // (attention.num_key_value_groups + 2)
            self._heads = joined, heads, heads[:, :-shared], heads[:, -2 * shared :]
        joined, heads, turned, cached = self._heads
        if any(norms) and norms not in self._norms:
            self._norms[norms] = _joint_norm(norms, (heads.shape[1] - cached.shape[1], cached.shape[1] // 2), heads)
        if (norm := self._norms.get(norms)) is None and any(norms):
            return super().heads(attention, projected, norms, cos, sin)
        torch.cat(projected, dim=1, out=joined)
        self.rotate(turned if norm is None else norm(turned, out=turned), cos, sin)
        return heads, cached

    def attend(
        self, attention: AttentionModule, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None
    ) -> Tensor:
        """Heads that share keys attend as one head with more queries, so the cache is not copied for each of them."""
        if is_eager(attention):
            return super().attend(attention, queries, keys, values, mask)
        rows, columns, heads, size = queries.shape
        sharing = heads // keys.shape[2]
        if sharing == 1:
            return _mix(queries.transpose(1, 2), keys, values, mask).transpose(1, 2).flatten(2)
        stacked = queries.view(rows, columns, -1, sharing, size).transpose(1, 2).flatten(2, 3)
        if mask is not None and mask.shape[2] > 1:
            mask = mask[:, :, :, None].expand(-1, -1, -1, sharing, -1).flatten(2, 3)
        return _mix(stacked, keys, values, mask).unflatten(2, (columns, sharing)).transpose(1, 2).flatten(2)

    def gate(self, activation: Activation, gate: Tensor, up: Tensor) -> Tensor:
        return (silu(gate, inplace=True) if activation is silu else activation(gate)).mul_(up)

    def project(self, projection: nn.Module, hidden: Tensor) -> Tensor:
        """Skip PEFT's forward pass. An adapter that is not folded has its product added to the result in place."""
        if (matrix := self._matrix(projection, hidden)) is not None:
            return matrix.times(hidden)
        if (factors := _plain_lora(projection, hidden)) is None:
            return projection(hidden)
        first, second, scale = factors
        result, low = self.project(projection.get_submodule("base_layer"), hidden), linear(hidden, first).flatten(0, -2)
        result.view(-1, result.shape[-1]).addmm_(low, second.to(low.dtype).T, alpha=scale)
        return result

    def add_projected(self, residual: Tensor, projection: nn.Module, hidden: Tensor) -> Tensor:
        matrix = self._matrix(projection, hidden)
        if matrix is not None and matrix.bias is None and residual.dtype == hidden.dtype:
            return matrix.add_to(residual, hidden)
        return residual.add_(self.project(projection, hidden))

    def _matrix(self, projection: nn.Module, hidden: Tensor) -> _Matrix | None:
        if projection not in self._matrices:
            self._matrices[projection] = self._new_matrix(projection, hidden)
        return self._matrices[projection]

    def _new_matrix(self, module: lora.Linear, hidden: Tensor) -> _Matrix | None:
        """In float32, LoRA is folded into a copy of its weight. In 16 bits a small adapter would round away."""
        device = hidden.device.type
        if torch.is_autocast_enabled(device) and hidden.dtype != torch.get_autocast_dtype(device):
            return None  # autocast keeps its cast of a trained weight, and not that of a view
        if _is_plain(module, _LINEARS, hidden):  # a view would also keep alive what ZeRO-3 wants to release
            return None if hasattr(module.weight, "ds_id") else _Matrix(module.weight, module.weight.T, module.bias)
        if (factors := _plain_lora(module, hidden)) is None:
            return None
        (first, second, scale), base = factors, module.base_layer
        if not (hidden.dtype == torch.float32 and _is_plain(base, _LINEARS, hidden)) or base.weight.nbytes > self._room:
            return None
        self._room -= base.weight.nbytes
        folded = base.weight.addmm(second, first, alpha=scale)
        return _Matrix(folded, folded.T, base.bias)


def _mix(heads_first: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None) -> Tensor:
    with attention_kernels(keys):
        return scaled_dot_product_attention(heads_first, keys.transpose(1, 2), values.transpose(1, 2), mask)


def _joint_norm(norms: HeadNorms, counts: tuple[int, int], heads: Tensor) -> _Norm | None:
    plain: list[LlamaRMSNorm] = [norm for norm in norms if norm is not None and _is_plain(norm, _NORMS, heads)]
    if len(plain) < 2 or plain[0].variance_epsilon != plain[1].variance_epsilon:
        return None
    weight = torch.cat([norm.weight.expand(count, -1) for norm, count in zip(plain, counts, strict=True)])
    return _Norm.of(weight, plain[0].variance_epsilon)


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
