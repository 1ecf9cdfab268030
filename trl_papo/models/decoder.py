"""What LLaDA, SDAR and Dream share: a Llama-style stack of transformers' layers under a non-causal mask.

The layers are wired here, not by transformers' own `forward`, for three things that it cannot do: write a cache at any
column, skip the last layer at positions that nobody reads, and apply rotary embeddings in float32.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    GenerationConfig,
    GenerationMixin,
    PreTrainedConfig,
    PreTrainedModel,
)
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_outputs import MaskedLMOutput
from transformers.models.llama.modeling_llama import eager_attention_forward

from trl_papo.errors import PapoError
from trl_papo.models.cache import KVCache
from trl_papo.models.family import Family, family_of
from trl_papo.models.frame import Frame, Selection, positions_of
from trl_papo.models.tokens import remember_special_tokens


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
        mixed, _ = attend(attention, queries, keys, values, mask, scaling=attention.head_dim**-0.5, is_causal=False)
        mixed = mixed.flatten(2)
        if read is not None:
            hidden, mixed = read.flatten(hidden), read.flatten(mixed)
        hidden = hidden + parts.attention_out(mixed)
        return hidden + parts.mlp(parts.mlp_norm(hidden))


class DecoderConfig(PreTrainedConfig):
    """Keeps a family's published keys as they are, so that a saved config is one that the family's own code reads."""

    # Keys that change the architecture, with the values that are implemented.
    implemented: ClassVar[dict[str, tuple[Any, ...]]] = {}

    def __post_init__(self, **kwargs: Any) -> None:
        for key, values in self.implemented.items():
            if kwargs.get(key, values[0]) not in values:
                raise PapoError(
                    f"This {self.model_type} checkpoint has {key}={kwargs[key]!r}; only {values[0]!r} is implemented."
                )
        kwargs.pop("rope_scaling", None)
        if kwargs.get("attn_implementation") not in ("eager", "sdpa"):
            kwargs.pop("attn_implementation", None)
        super().__post_init__(**kwargs)

    def to_diff_dict(self) -> dict[str, Any]:
        saved = super().to_diff_dict()
        return {**saved, "torch_dtype": saved["dtype"]} if saved.get("dtype") else saved  # what transformers 4 reads


class DiffusionGenerationConfig(GenerationConfig):
    def validate(self, *args: Any, **kwargs: Any) -> None:
        """transformers' rules are for left-to-right decoding, and would refuse to save Dream's published file."""


class DecoderModel(PreTrainedModel, GenerationMixin):
    """`GenerationMixin` is here so that the generation config, which holds the stop ids, is read and saved."""

    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _supports_sdpa = True
    rotary_in_float32: ClassVar[bool] = False

    @property
    def stack(self) -> tuple[Iterable[nn.Module], nn.Module]:
        """The layers and the final norm."""
        raise NotImplementedError

    @classmethod
    def register(cls) -> None:
        AutoConfig.register(cls.config_class.model_type, cls.config_class, exist_ok=True)
        for auto in (AutoModel, AutoModelForCausalLM):
            auto.register(cls.config_class, cls, exist_ok=True)

    @classmethod
    def from_pretrained(cls, path: Any, *args: Any, output_loading_info: bool = False, **kwargs: Any) -> Any:
        if (asked := kwargs.get("attn_implementation")) not in (None, "eager", "sdpa"):
            warnings.warn(f"attn_implementation={asked!r} cannot take a diffusion mask; using 'sdpa'.", stacklevel=2)
            kwargs["attn_implementation"] = "sdpa"
        model, info = super().from_pretrained(path, *args, output_loading_info=True, **kwargs)
        for kind, problem in (("missing_keys", "lacks"), ("unexpected_keys", "has no place for")):
            if names := sorted(info[kind]):
                raise PapoError(
                    f"{path} is not in {cls.__name__}'s layout: it {problem} {len(names)} weights, such as {names[0]}."
                )
        model.generation_config.__class__ = DiffusionGenerationConfig
        remember_special_tokens(model, **kwargs)
        return (model, info) if output_loading_info else model

    def generate(self, *args: Any, **kwargs: Any) -> Any:
        raise PapoError("A diffusion model does not decode left to right; use trl_papo.generate(model, prompt_ids).")

    def hidden(
        self,
        ids: Tensor | None,
        positions: Tensor,
        visible: Tensor | None,
        read: Selection | None = None,
        cache: KVCache | None = None,
        embeddings: Tensor | None = None,
    ) -> Tensor:
        hidden = self.get_input_embeddings()(ids) if embeddings is None else embeddings
        # No buffer holds the frequencies: DeepSpeed would round it to 16 bits along with the weights.
        size = getattr(self.config, "head_dim", None) or self.config.hidden_size // self.config.num_attention_heads
        exponents = torch.arange(0, size, 2, device=hidden.device, dtype=torch.float32) / size
        angles = positions[..., None].float() * (1.0 / self.config.rope_theta**exponents)
        dtype = torch.float32 if self.rotary_in_float32 else hidden.dtype
        cos, sin = angles.cos().to(dtype), angles.sin().to(dtype)
        cos, sin = torch.cat([cos, cos], dim=-1), torch.cat([-sin, sin], dim=-1)
        mask = None if visible is None else additive_mask(visible, hidden.dtype)
        layers, norm = self.stack
        *early, last = layers
        for layer in early:
            hidden = layer(hidden, cos, sin, mask, cache, None)
        return norm(last(hidden, cos, sin, mask, cache, read))

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        **kwargs: Any,
    ) -> MaskedLMOutput:
        """The family's own logits at every position. A mask is 2-D for padding, or 3-D or 4-D for who sees whom."""
        for name in ("labels", "past_key_values", "output_attentions", "output_hidden_states"):
            if kwargs.get(name) is not None and kwargs[name] is not False:
                raise PapoError(f"{type(self).__name__}.forward returns logits only and does not take `{name}`.")
        given = input_ids if inputs_embeds is None else inputs_embeds[..., 0]
        if given is None:
            raise PapoError("Pass input_ids or inputs_embeds.")
        real = torch.ones_like(given, dtype=torch.bool)
        if attention_mask is not None and attention_mask.dim() == 2:
            real = attention_mask.bool()
        positions = positions_of(real) if position_ids is None else position_ids.expand_as(real)
        if attention_mask is not None and attention_mask.dim() > 2:
            is_additive = attention_mask.is_floating_point() and not bool((attention_mask > 0).any())
            visible = (attention_mask == 0 if is_additive else attention_mask != 0).flatten(0, -3)
        else:
            family = family_of(self.config)
            frame = Frame(given, real, real, positions, padded=attention_mask is not None)
            visible = family.visible(frame, slice(None), real.shape[1], family.block_length(None, real.shape[1]))
        hidden = self.hidden(input_ids, positions, visible, embeddings=inputs_embeds)
        return MaskedLMOutput(logits=self.get_output_embeddings()(hidden))


def additive_mask(visible: Tensor, dtype: torch.dtype) -> Tensor:
    """(rows, queries, keys) booleans as the 4-D mask that both eager attention and sdpa read rightly."""
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, torch.finfo(dtype).min)[:, None]


class DecoderFamily(Family):
    auto_class = AutoModelForCausalLM
    model_class: ClassVar[type[DecoderModel]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.model_class.register()

    @classmethod
    def handles(cls, config: Any) -> bool:
        return config.model_type == cls.model_class.config_class.model_type

    def check(self, model: nn.Module) -> None:
        if not isinstance(model, DecoderModel):
            raise PapoError(
                f"This {self.name} model runs the hub's code. Import from trl_papo first, or use load_model."
            )

    def hidden(
        self,
        model: Any,
        ids: Tensor,
        positions: Tensor,
        visible: Tensor | None,
        read: Selection,
        cache: KVCache | None,
    ) -> Tensor:
        return model.hidden(ids, positions, visible, read, cache)
