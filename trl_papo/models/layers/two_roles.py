"""Lets DiffusionGemma's encoder run on its decoder's modules, so that one adapter serves both and is merged once.

transformers gives each role modules of its own, and ties their weights. Here the encoder keeps only what its files
hold for it, and each of its layers runs within a call of the decoder's layer. So DeepSpeed's hooks, lock-step and
activation checkpointing see one stack of layers. The arithmetic is all transformers' own.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn
from transformers.models.diffusion_gemma import modeling_diffusion_gemma as published


@dataclass(frozen=True)
class Prefix:
    """Holds the keys and values of whole rows. Unlike transformers' cache, it keeps those past a sliding window too."""

    real: Tensor  # (rows, columns)
    layers: dict[int, tuple[Tensor, ...]] = field(default_factory=dict)

    def rows(self, index: Tensor) -> "Prefix":
        layers = {number: tuple(each.index_select(0, index) for each in pair) for number, pair in self.layers.items()}
        return Prefix(self.real[index], layers)


class _OneLayer:
    """Stands in for transformers' cache within one call of a layer."""

    is_compileable = False

    def __init__(self, keys: Tensor | None = None, values: Tensor | None = None) -> None:
        self.keys, self.values = keys, values

    @property
    def layers(self) -> dict[int, "_OneLayer"]:
        return defaultdict(lambda: self)

    def update(self, keys: Tensor, values: Tensor, *_: object, **__: object) -> tuple[Tensor, Tensor]:
        self.keys, self.values = keys, values
        return keys, values


class SharedLayer(published.DiffusionGemmaDecoderTextLayer):
    """A prefix's keys and values pass through the call as tensors, or checkpointing could lose their gradient."""

    def __call__(self, hidden: Tensor, cache: object, role: nn.Module | None = None, **kwargs: Any) -> Tensor:
        if not isinstance(cache, Prefix):  # the backward pass of a checkpointed encoder would write this cache again
            call = super().__call__ if role is None else super(published.GradientCheckpointingLayer, self).__call__
            return call(hidden, cache=cache, role=role, **kwargs)
        if role is None:
            return super().__call__(hidden, *cache.layers[self.layer_idx], **kwargs)
        hidden, *pair = super().__call__(hidden, role=role, **kwargs)
        cache.layers[self.layer_idx] = tuple(pair)
        return hidden

    def forward(
        self, hidden: Tensor, *pair: Tensor, role: nn.Module | None = None, cache: object = None, **kwargs: Any
    ) -> Tensor | tuple[Tensor | None, ...]:
        own = _OneLayer(*pair)
        kwargs["cache"] = own if cache is None else cache
        if role is None:
            return super().forward(hidden, **kwargs)
        hidden = published.DiffusionGemmaEncoderTextLayer.forward(role, hidden, **kwargs)
        return (hidden, own.keys, own.values) if cache is None else hidden


class _Borrowing(nn.Module):
    """Looks up the children that it lacks in its twin, and so finds there whatever PEFT has put in their place."""

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_borrowed", ()):
            return super().__getattr__(name)
        return getattr(self._twin, name)


class _Encoder(_Borrowing, published.DiffusionGemmaEncoderTextModel):
    pass


class _EncoderAttention(_Borrowing, published.DiffusionGemmaEncoderTextAttention):
    pass


class _EncoderLayer(_Borrowing, published.DiffusionGemmaEncoderTextLayer):
    def forward(self, hidden: Tensor, **kwargs: Any) -> Tensor:
        return self._twin(hidden, role=self, **kwargs)


def _borrow(module: nn.Module, kind: type[_Borrowing], twin: nn.Module, kept: tuple[str, ...] = ()) -> None:
    borrowed = module._modules.keys() - set(kept)
    for name in borrowed:
        delattr(module, name)
    module.__class__ = kind
    vars(module).update(_twin=twin, _borrowed=borrowed)  # not as a child, or its weights would have two names


def share_modules(
    encoder: published.DiffusionGemmaEncoderTextModel, decoder: published.DiffusionGemmaDecoderModel
) -> None:
    """Take from the encoder every module that has weights, and let it use the decoder's."""
    _borrow(encoder, _Encoder, decoder, kept=("layers", "rotary_emb"))
    for own, shared in zip(encoder.layers, decoder.layers, strict=True):
        _borrow(own.self_attn, _EncoderAttention, shared.self_attn)
        _borrow(own, _EncoderLayer, shared, kept=("self_attn",))
        shared.__class__ = SharedLayer
