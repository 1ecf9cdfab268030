"""The pieces that a layer is computed from. Subclasses compute them in other ways, which agree up to rounding.

Queries, keys and values have the shape (rows, columns, heads, size).
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import PreTrainedConfig
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.models.llama.modeling_llama import eager_attention_forward

# Not cuDNN, which builds and keeps a graph for each shape: ours change at every step.
_BACKENDS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]

Activation = Callable[[Tensor], Tensor]
HeadNorms = tuple[nn.Module | None, nn.Module | None]  # of queries, and of keys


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

    def heads(
        self, attention: AttentionModule, projected: list[Tensor], norms: HeadNorms, cos: Tensor, sin: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Split flat queries, keys and values into heads, and normalise and rotate the first two.

        Returns:
            All (tokens, heads, size) in that order, and the same without the queries.
        """
        heads = torch.cat(projected, dim=1).unflatten(1, (-1, attention.head_dim))
        shared = heads.shape[1] // (attention.num_key_value_groups + 2)
        *both, values = heads.split([heads.shape[1] - 2 * shared, shared, shared], dim=1)
        normed = [each if norm is None else self.norm(norm, each) for each, norm in zip(both, norms, strict=True)]
        heads = torch.cat([*(self.rotate(each, cos, sin).to(values.dtype) for each in normed), values], dim=1)
        return heads, heads[:, -2 * shared :]

    def attend(
        self, attention: AttentionModule, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None
    ) -> Tensor:
        """Return what each query takes from the values, of shape (rows, queries, d)."""
        function = eager_attention_forward if is_eager(attention) else sdpa_attention_forward
        heads_first = (heads.transpose(1, 2) for heads in (queries, keys, values))
        with attention_kernels(queries):
            mixed, _ = function(attention, *heads_first, mask, scaling=attention.head_dim**-0.5, is_causal=False)
        return mixed.flatten(2)

    def gate(self, activation: Activation, gate: Tensor, up: Tensor) -> Tensor:
        return activation(gate) * up

    def project(self, projection: nn.Module, hidden: Tensor) -> Tensor:
        return projection(hidden)

    def add_projected(self, residual: Tensor, projection: nn.Module, hidden: Tensor) -> Tensor:
        return residual + projection(hidden)


def additive_mask(visible: Tensor, dtype: torch.dtype) -> Tensor:
    """Turn (rows, queries, keys) booleans into the 4-D mask that both eager attention and sdpa read rightly."""
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, torch.finfo(dtype).min)[:, None]


def is_eager(attention: AttentionModule) -> bool:
    return attention.config._attn_implementation == "eager"


def attention_kernels(queries: Tensor) -> AbstractContextManager[object]:
    return sdpa_kernel(_BACKENDS) if queries.is_cuda else nullcontext()


STANDARD = Arithmetic()
