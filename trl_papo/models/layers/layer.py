"""One Llama-style layer, from transformers' norms, projections and attention functions.

They are wired here, not by transformers' own `forward`, for three things that it cannot do: write a cache at any
column, skip padding and positions that nobody reads, and apply rotary embeddings in float32.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.functional import silu
from transformers.modeling_layers import GradientCheckpointingLayer

from trl_papo.models.layers.arithmetic import Activation, Arithmetic, AttentionModule
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Selection, Tokens
from trl_papo.models.layers.ragged import RaggedRows
from trl_papo.models.layers.window import Window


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


class Turns(NamedTuple):
    """Holds what tokens' positions do to their heads."""

    cos: Tensor  # of the rotary embedding
    sin: Tensor  # with the sign of each half of a head
    query_scale: Tensor | None


class DecoderLayer(GradientCheckpointingLayer):
    index: int

    def parts(self) -> LayerParts:
        raise NotImplementedError

    def forward(
        self,
        hidden: Tensor,
        turns: Turns,
        mask: Tensor | RaggedRows | Window | None,
        cache: KVCache | None,
        tokens: Tokens | None,
        read: Selection | None,
        ops: Arithmetic,
    ) -> Tensor:
        """`hidden` is (rows, columns, d), or (tokens, d) with `tokens` or a window, and so is the result.

        With `read` the result is (read, d), and all tokens still give keys and values.
        """
        parts = self.parts()
        if isinstance(mask, Window):
            hidden = self._attend_in_window(parts, hidden, turns, mask, ops)
        else:
            hidden = self._attend(parts, hidden, turns, mask, cache, tokens, read, ops)

        def add_mlp(part: Tensor) -> Tensor:
            normed = ops.norm(parts.mlp_norm, part)
            if not isinstance(mlp := parts.mlp, GatedMLP):
                return ops.add_projected(part, mlp, normed)
            gate, up = ops.project(mlp.gate, normed), ops.project(mlp.up, normed)
            return ops.add_projected(part, mlp.down, ops.gate(mlp.activation, gate, up))

        if ops.tokens_at_once is None or hidden.shape[:-1].numel() <= ops.tokens_at_once:
            return add_mlp(hidden)
        for part in hidden.view(-1, hidden.shape[-1]).split(ops.tokens_at_once):
            add_mlp(part)  # in place
        return hidden

    def _attend_in_window(
        self, parts: LayerParts, hidden: Tensor, turns: Turns, window: Window, ops: Arithmetic
    ) -> Tensor:
        normed = ops.norm(parts.attention_norm, hidden)
        projected = [ops.project(projection, normed) for projection in parts.projections]
        heads, cached = ops.heads(parts.attention, projected, (parts.query_norm, parts.key_norm), turns.cos, turns.sin)
        if turns.query_scale is not None:
            heads[:, : -cached.shape[1]].mul_(turns.query_scale)
        return ops.add_projected(hidden, parts.attention_out, window.attend(self.index, heads, cached))

    def _attend(
        self,
        parts: LayerParts,
        hidden: Tensor,
        turns: Turns,
        mask: Tensor | RaggedRows | None,
        cache: KVCache | None,
        tokens: Tokens | None,
        read: Selection | None,
        ops: Arithmetic,
    ) -> Tensor:
        attention, (cos, sin, scale) = parts.attention, turns

        def heads(joined: Tensor, norm: nn.Module | None = None) -> Tensor:
            split = joined.unflatten(-1, (-1, attention.head_dim))
            return split if norm is None else ops.norm(norm, split)

        normed = ops.norm(parts.attention_norm, hidden)
        if fused := len(parts.projections) == 1:
            joined = ops.project(parts.projections[0], normed)
            width = joined.shape[-1] // (attention.num_key_value_groups + 2)
            asking, keys, values = joined.split([joined.shape[-1] - 2 * width, width, width], dim=-1)
        else:
            asking, values = normed, ops.project(parts.projections[2], normed)
            keys = ops.project(parts.projections[1], normed)
        values = heads(values)
        keys = ops.rotate(heads(keys, parts.key_norm), cos, sin).to(values.dtype)
        if tokens is not None:
            keys, values = tokens.spread(keys), tokens.spread(values)
        if cache is not None:
            keys, values = cache.store(self.index, keys, values)
        if read is not None:
            hidden, asking, cos, sin = map(read.gather_tokens, (hidden, asking, cos, sin))
            scale = None if scale is None else read.gather_tokens(scale)
            if isinstance(mask, Tensor) and mask.shape[2] > 1:
                mask = read.gather(mask[:, 0])[:, None]
        queries = heads(asking if fused else ops.project(parts.projections[0], asking), parts.query_norm)
        queries = ops.rotate(queries, cos, sin)
        queries = (queries if scale is None else queries * scale).to(values.dtype)
        if isinstance(mask, RaggedRows):
            mixed = mask.attend(ops, attention, queries, keys, values)
        elif read is not None:
            hidden, mixed = read.flatten(hidden), read.flatten(ops.attend(attention, queries, keys, values, mask))
        elif tokens is not None:
            mixed = tokens.pick(ops.attend(attention, tokens.spread(queries), keys, values, mask))
        else:
            mixed = ops.attend(attention, queries, keys, values, mask)
        return ops.add_projected(hidden, parts.attention_out, mixed)
