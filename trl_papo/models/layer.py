"""One Llama-style layer, from transformers' norms, projections and attention functions.

They are wired here, not by transformers' own `forward`, for three things that it cannot do: write a cache at any
column, skip positions that nobody reads, and apply rotary embeddings in float32.
"""

from dataclasses import dataclass

from torch import Tensor, nn
from torch.nn.functional import silu
from transformers.modeling_layers import GradientCheckpointingLayer

from trl_papo.models.arithmetic import Activation, Arithmetic, AttentionModule
from trl_papo.models.cache import KVCache
from trl_papo.models.frame import Selection


@dataclass(frozen=True)
class LayerParts:
    """A layer's modules under common names. The layer itself holds them under its family's published names."""

    attention: AttentionModule
    attention_norm: nn.Module
    attention_out: nn.Module
    mlp_norm: nn.Module
    gate: nn.Module
    up: nn.Module
    down: nn.Module
    query_norm: nn.Module | None = None
    key_norm: nn.Module | None = None
    activation: Activation = silu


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
        ops: Arithmetic,
    ) -> Tensor:
        """(rows, columns, d), or (read, d) when `read` is given: all columns still give keys and values."""
        parts = self.parts()
        hidden = self._attend(parts, hidden, cos, sin, mask, cache, read, ops)

        def add_mlp(tokens: Tensor) -> Tensor:
            normed = ops.norm(parts.mlp_norm, tokens)
            gated = ops.gate(parts.activation, parts.gate(normed), parts.up(normed))
            return ops.add_projected(tokens, parts.down, gated)

        if ops.tokens_at_once is None or hidden.shape[:-1].numel() <= ops.tokens_at_once:
            return add_mlp(hidden)
        for tokens in hidden.view(-1, hidden.shape[-1]).split(ops.tokens_at_once):
            add_mlp(tokens)  # in place
        return hidden

    def _attend(
        self,
        parts: LayerParts,
        hidden: Tensor,
        cos: Tensor,
        sin: Tensor,
        mask: Tensor | None,
        cache: KVCache | None,
        read: Selection | None,
        ops: Arithmetic,
    ) -> Tensor:
        attention = parts.attention

        def heads(projection: nn.Module, states: Tensor, norm: nn.Module | None = None) -> Tensor:
            joined = projection(states)
            split = joined.view(*joined.shape[:-1], joined.shape[-1] // attention.head_dim, attention.head_dim)
            return split if norm is None else ops.norm(norm, split)

        normed = ops.norm(parts.attention_norm, hidden)
        values, keys = heads(attention.v_proj, normed), heads(attention.k_proj, normed, parts.key_norm)
        if cache is None:
            keys = ops.rotate(keys, cos, sin).to(values.dtype)
        else:
            all_keys, all_values = cache.layer(self.index, values)
            all_values[:, cache.written] = values
            ops.rotate(keys, cos, sin, into=all_keys[:, cache.written])
            keys, values = all_keys[:, : cache.attended], all_values[:, : cache.attended]
        if read is not None:
            hidden, normed, cos, sin = map(read.gather, (hidden, normed, cos, sin))
            if mask is not None and mask.shape[2] > 1:
                mask = read.gather(mask[:, 0])[:, None]
        queries = ops.rotate(heads(attention.q_proj, normed, parts.query_norm), cos, sin).to(values.dtype)
        mixed = ops.attend(attention, queries, keys, values, mask)
        if read is not None:
            hidden, mixed = read.flatten(hidden), read.flatten(mixed)
        return ops.add_projected(hidden, parts.attention_out, mixed)
