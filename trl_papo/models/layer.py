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
class GatedMLP:
    gate: nn.Module
    up: nn.Module
    down: nn.Module
    activation: Activation = silu


@dataclass(frozen=True)
class LayerParts:
    """A layer's modules under common names. The layer itself holds them under its family's published names."""

    attention: AttentionModule
    attention_norm: nn.Module
    projections: tuple[nn.Module, ...]  # of queries, keys and values: three, or one that gives all in that order
    attention_out: nn.Module
    mlp_norm: nn.Module
    mlp: GatedMLP | nn.Module  # or any module that acts on each token alone
    query_norm: nn.Module | None = None
    key_norm: nn.Module | None = None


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
            if not isinstance(mlp := parts.mlp, GatedMLP):
                return ops.add_projected(tokens, mlp, normed)
            return ops.add_projected(tokens, mlp.down, ops.gate(mlp.activation, mlp.gate(normed), mlp.up(normed)))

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

        def heads(joined: Tensor, norm: nn.Module | None = None) -> Tensor:
            split = joined.unflatten(-1, (-1, attention.head_dim))
            return split if norm is None else ops.norm(norm, split)

        normed = ops.norm(parts.attention_norm, hidden)
        if fused := len(parts.projections) == 1:
            joined = parts.projections[0](normed)
            width = joined.shape[-1] // (attention.num_key_value_groups + 2)
            asking, keys, values = joined.split([joined.shape[-1] - 2 * width, width, width], dim=-1)
        else:
            asking, values, keys = normed, parts.projections[2](normed), parts.projections[1](normed)
        values, keys = heads(values), heads(keys, parts.key_norm)
        if cache is None:
            keys = ops.rotate(keys, cos, sin).to(values.dtype)
        else:
            all_keys, all_values = cache.layer(self.index, values)
            all_values[:, cache.written] = values
            ops.rotate(keys, cos, sin, into=all_keys[:, cache.written])
            keys, values = all_keys[:, : cache.attended], all_values[:, : cache.attended]
        if read is not None:
            hidden, asking, cos, sin = map(read.gather, (hidden, asking, cos, sin))
            if mask is not None and mask.shape[2] > 1:
                mask = read.gather(mask[:, 0])[:, None]
        queries = heads(asking if fused else parts.projections[0](asking), parts.query_norm)
        queries = ops.rotate(queries, cos, sin).to(values.dtype)
        mixed = ops.attend(attention, queries, keys, values, mask)
        if read is not None:
            hidden, mixed = read.flatten(hidden), read.flatten(mixed)
        return ops.add_projected(hidden, parts.attention_out, mixed)
