"""One Llama-style layer, from transformers' norms, projections and attention functions.

They are wired here, not by transformers' own `forward`, for three things that it cannot do: write a cache at any
column, skip positions that nobody reads, and apply rotary embeddings in float32.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.models.llama.modeling_llama import eager_attention_forward

from trl_papo.models.cache import KVCache
from trl_papo.models.frame import Selection

# Not cuDNN, which builds and keeps a graph for each shape: ours change at every step.
_BACKENDS = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
_MLP_TOKENS = 4096  # at once, without gradients: the MLP's activations are a large batch's peak memory


@dataclass(frozen=True)
class LayerParts:
    """A layer's modules under common names. The layer itself holds them under its family's published names."""

    attention: Any  # has q_proj, k_proj, v_proj, head_dim, num_key_value_groups, config, and may have q_norm, k_norm
    attention_norm: nn.Module
    attention_out: nn.Module
    mlp_norm: nn.Module
    mlp: Callable[[Tensor], Tensor]


def _rotate(heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Rotary embedding of (rows, columns, heads, size). `sin` already carries the sign of each half."""
    wide = heads.to(cos.dtype)
    swapped = wide.roll(wide.shape[-1] // 2, dims=-1)
    return torch.addcmul(wide * cos[:, :, None], swapped, sin[:, :, None]).to(heads.dtype)


class DecoderLayer(GradientCheckpointingLayer):
    index: int

    def parts(self) -> LayerParts:
        raise NotImplementedError

    def forward(
        self,
        hidden: Tensor,
        cos: Tensor,
        sin: Tensor,
        mask: Tensor | None,
        cache: KVCache | None,
        read: Selection | None,
    ) -> Tensor:
        """(rows, columns, d), or (read, d) when `read` is given: all columns still give keys and values."""
        parts = self.parts()
        attention = parts.attention

        def heads(projection: nn.Module, states: Tensor, norm: str) -> Tensor:
            split = projection(states).unflatten(-1, (-1, attention.head_dim))
            return getattr(attention, norm)(split) if hasattr(attention, norm) else split

        normed = parts.attention_norm(hidden)
        values = attention.v_proj(normed).unflatten(-1, (-1, attention.head_dim)).transpose(1, 2)
        keys = _rotate(heads(attention.k_proj, normed, "k_norm"), cos, sin).transpose(1, 2).to(values.dtype)
        if cache is not None:
            keys, values = cache.update(self.index, keys, values)
        if read is not None:
            hidden, normed, cos, sin = map(read.gather, (hidden, normed, cos, sin))
            if mask is not None and mask.shape[2] > 1:
                mask = read.gather(mask[:, 0])[:, None]
        queries = _rotate(heads(attention.q_proj, normed, "q_norm"), cos, sin).transpose(1, 2).to(values.dtype)
        attend = eager_attention_forward if attention.config._attn_implementation == "eager" else sdpa_attention_forward
        with sdpa_kernel(_BACKENDS) if queries.is_cuda else nullcontext():
            mixed, _ = attend(attention, queries, keys, values, mask, scaling=attention.head_dim**-0.5, is_causal=False)
        mixed = mixed.flatten(2)
        if read is not None:
            hidden, mixed = read.flatten(hidden), read.flatten(mixed)
        hidden = hidden + parts.attention_out(mixed)
        if torch.is_grad_enabled() or hidden.shape[:-1].numel() <= _MLP_TOKENS:
            return hidden + parts.mlp(parts.mlp_norm(hidden))
        for tokens in hidden.view(-1, hidden.shape[-1]).split(_MLP_TOKENS):
            tokens += parts.mlp(parts.mlp_norm(tokens))
        return hidden
