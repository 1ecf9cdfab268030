"""What the decoder families share: a stack of layers under a non-causal mask, loaded by the Auto classes."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any, ClassVar, NoReturn, Self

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
    PreTrainedTokenizerBase,
)
from transformers.modeling_outputs import MaskedLMOutput
from transformers.utils.loading_report import LoadStateDictInfo

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.config_keys import check_values, warn_of_unknown
from trl_papo.models.checkpoints.splitting import load_by_layer
from trl_papo.models.families.family import Family, family_of
from trl_papo.models.layers.arithmetic import STANDARD, Arithmetic, additive_mask
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Frame, Selection, positions_of
from trl_papo.models.layers.layer import DecoderLayer, Turns
from trl_papo.models.layers.ragged import RaggedRows
from trl_papo.models.layers.rotary import check_rotary, frequencies, steady_length
from trl_papo.models.layers.window import Window
from trl_papo.models.tokens import remember_special_tokens

_LOADING_PROBLEMS = {
    "missing_keys": "lacks",
    "unexpected_keys": "has no place for",
    "mismatched_keys": "has another shape than its config for",
}


def _with_usable_attention(kwargs: dict[str, object]) -> dict[str, Any]:
    if (asked := kwargs.get("attn_implementation")) in (None, "eager", "sdpa"):
        return kwargs
    warnings.warn(f"attn_implementation={asked!r} cannot take a diffusion mask; using 'sdpa'.", stacklevel=3)
    return {**kwargs, "attn_implementation": "sdpa"}


class DecoderConfig(PreTrainedConfig):
    """Keeps a family's published keys as they are, so that a saved config is one that the family's own code reads."""

    # Keys that change the architecture, with the values that are implemented.
    implemented: ClassVar[dict[str, tuple[object, ...]]] = {}
    harmless: ClassVar[tuple[str, ...]] = ()  # its own keys that no output depends on, or that are read elsewhere
    rotary_share: ClassVar[float] = 1  # of a head's channels
    published_as: ClassVar[tuple[str, ...]] = ()  # further values of `model_type`, under which `claims` finds it

    @classmethod
    def claims(cls, published: Mapping[str, object]) -> bool:
        """Whether a config under a shared `model_type` is this family's."""
        return True

    def learn_from(self, tokenizer: PreTrainedTokenizerBase) -> None:
        """Keep ids that only the tokenizer knows."""

    @classmethod
    def refuse_namesakes(cls, published: Mapping[str, object]) -> None:
        """Other models that are published under this `model_type`."""

    def __post_init__(self, **kwargs: object) -> None:
        check_values(self.model_type, vars(self) | kwargs, self.implemented, [item.name for item in fields(self)])
        kwargs.pop("rope_scaling", None)
        super().__post_init__(**kwargs)
        check_rotary(self)
        if theta := (getattr(self, "rope_parameters", None) or {}).get("rope_theta"):
            self.rope_theta = theta  # or it would keep a default that the model does not use

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: object) -> "DecoderConfig":
        published = {key: value for key, value in config_dict.items() if key != "attn_implementation"}
        cls.refuse_namesakes(published)
        for other in _PUBLISHED_AS[cls.model_type]:
            if other is not cls and other.claims(published):
                return other.from_dict({**published, "model_type": other.model_type}, **kwargs)
        check_values(cls.model_type, published, cls.implemented, [item.name for item in fields(cls)])
        read = (*(item.name for item in fields(cls)), *cls.attribute_map, *cls.implemented, *cls.harmless)
        warn_of_unknown(cls.model_type, published, read)
        return super().from_dict(published, **_with_usable_attention(kwargs))

    def to_diff_dict(self) -> dict[str, Any]:
        saved = super().to_diff_dict()
        return {**saved, "torch_dtype": saved["dtype"]} if saved.get("dtype") else saved  # what transformers 4 reads


_PUBLISHED_AS: dict[str, list[type[DecoderConfig]]] = defaultdict(list)


class DiffusionGenerationConfig(GenerationConfig):
    def validate(self, *args: object, **kwargs: object) -> None:
        """transformers' rules are for left-to-right decoding, and would refuse to save Dream's published file."""


class DecoderModel(PreTrainedModel, GenerationMixin):
    """`GenerationMixin` is here so that the generation config, which holds the stop ids, is read and saved."""

    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _supports_sdpa = True
    rotary_in_float32: ClassVar[bool] = False
    auto_classes: ClassVar[tuple[type[AutoModel], ...]] = (AutoModel, AutoModelForCausalLM)

    def __init__(self, config: DecoderConfig) -> None:
        super().__init__(config)
        # Not a buffer, which DeepSpeed would round to 16 bits along with the weights.
        self._frequencies: dict[torch.device, tuple[Tensor, float]] = {}

    @property
    def stack(self) -> tuple[Iterable[nn.Module], nn.Module]:
        """The layers and the final norm."""
        raise NotImplementedError

    @classmethod
    def register(cls) -> None:
        config = cls.config_class
        if config.model_type not in config.published_as:  # or that type is another family's, which hands its own over
            AutoConfig.register(config.model_type, config, exist_ok=True)
        for name in config.published_as:
            _PUBLISHED_AS[name].append(config)
            if name != config.model_type:
                AutoConfig.register(name, type(config.__name__, (config,), {"model_type": name}), exist_ok=True)
        for auto in cls.auto_classes:
            auto.register(cls.config_class, cls, exist_ok=True)

    @classmethod
    def from_pretrained(
        cls, path: str | os.PathLike[str], *args: object, output_loading_info: bool = False, **kwargs: object
    ) -> Self | tuple[Self, dict[str, set[str]]]:
        options = {**_with_usable_attention(kwargs), "output_loading_info": True, "ignore_mismatched_sizes": True}
        model, info = super().from_pretrained(path, *args, **options)
        info["mismatched_keys"] = {name for name, *_ in info["mismatched_keys"]}
        for kind, problem in _LOADING_PROBLEMS.items():
            if names := sorted(info[kind]):
                raise PapoError(
                    f"{path} is not in {cls.__name__}'s layout: it {problem} {len(names)} weights, such as {names[0]}."
                )
        model.generation_config.__class__ = DiffusionGenerationConfig
        remember_special_tokens(model, **kwargs)
        return (model, info) if output_loading_info else model

    @staticmethod
    def _load_pretrained_model(
        model: PreTrainedModel, state_dict: dict[str, Tensor] | None, files: list[str] | None, *rest: Any, **more: Any
    ) -> tuple[LoadStateDictInfo, object]:
        load = PreTrainedModel._load_pretrained_model
        if state_dict is None and files and hasattr(next(model.parameters()), "ds_id"):
            return load_by_layer(model, files, lambda layer: load(model, layer, None, *rest, **more)[0]), None
        return load(model, state_dict, files, *rest, **more)

    def generate(self, *args: object, **kwargs: object) -> NoReturn:
        raise PapoError("A diffusion model does not decode left to right; use trl_papo.generate(model, prompt_ids).")

    def hidden(
        self,
        ids: Tensor | None,
        positions: Tensor,
        visible: Tensor | None,
        read: Selection | None = None,
        cache: KVCache | None = None,
        ops: Arithmetic = STANDARD,
        embeddings: Tensor | None = None,
    ) -> Tensor:
        if (tokens := read.tokens if read else None) is not None and ids is not None:
            ids, positions = tokens.pick(ids), tokens.pick(positions)
        hidden = self.get_input_embeddings()(ids) if embeddings is None else embeddings
        turns = self._turns(positions, hidden)
        mask = None if visible is None else additive_mask(visible, hidden.dtype)
        ragged = None if tokens is None or visible is None else RaggedRows.of(tokens, visible, hidden.dtype)
        layers, norm = self.stack
        *early, last = layers
        for layer in early:
            hidden = layer(hidden, turns, ragged or mask, cache, tokens, None, ops)
        return ops.norm(norm, last(hidden, turns, mask, cache, tokens, read, ops))

    def window_hidden(self, ids: Tensor, positions: Tensor, window: Window, ops: Arithmetic) -> Tensor:
        """Run the flat tokens of a window up to the vocabulary projection: (tokens, d)."""
        hidden = self.get_input_embeddings()(ids)
        turns, (layers, norm) = self._turns(positions, hidden), self.stack
        for layer in layers:
            hidden = layer(hidden, turns, window, None, None, None, ops)
        return ops.norm(norm, hidden)

    def _turns(self, positions: Tensor, hidden: Tensor) -> Turns:
        if hidden.device not in self._frequencies:
            rates, scale = frequencies(self.config, hidden.device)
            self._frequencies[hidden.device] = torch.cat([-rates, rates]), scale
        rates, scale = self._frequencies[hidden.device]
        angles = (places := positions.view(*positions.shape, 1, 1)) * rates
        dtype = torch.float32 if self.rotary_in_float32 else hidden.dtype
        cos, sin = (each if scale == 1 else each * scale for each in (angles.cos(), angles.sin()))
        return Turns(cos.to(dtype), sin.to(dtype), self.query_scale(places))

    def query_scale(self, positions: Tensor) -> Tensor | None:
        """Give the factor on the queries at each of these positions, if the family has one."""
        return None

    @property
    def sharing(self) -> int:
        """This is the number of a layer's heads that attend to the same keys."""
        return (
            next(layer for layer in self.stack[0] if isinstance(layer, DecoderLayer))
            .parts()
            .attention.num_key_value_groups
        )

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        **kwargs: object,
    ) -> MaskedLMOutput:
        """The family's own logits at every position. A mask is 2-D for padding, or 3-D or 4-D for who sees whom."""
        for name in ("labels", "past_key_values", "output_attentions", "output_hidden_states"):
            if kwargs.get(name) is not None and kwargs[name] is not False:
                raise PapoError(f"{type(self).__name__}.forward returns logits only and does not take `{name}`.")
        if inputs_embeds is not None:
            given = inputs_embeds[..., 0]
        elif input_ids is not None:
            given = input_ids
        else:
            raise PapoError("Pass input_ids or inputs_embeds.")
        real = torch.ones_like(given, dtype=torch.bool)
        if attention_mask is not None and attention_mask.dim() == 2:
            real = attention_mask.bool()
        positions = positions_of(real) if position_ids is None else position_ids.expand_as(real)
        visible: Tensor | None
        if attention_mask is not None and attention_mask.dim() > 2:
            is_additive = attention_mask.is_floating_point() and not bool((attention_mask > 0).any())
            visible = (attention_mask == 0 if is_additive else attention_mask != 0).flatten(0, -3)
        else:
            family = family_of(self.config)
            frame = Frame(given, real, torch.zeros_like(real), positions, padded=attention_mask is not None)
            visible = family.visible(frame, slice(None), real.shape[1], family.block_length(None, real.shape[1]))
        hidden = self.hidden(input_ids, positions, visible, embeddings=inputs_embeds)
        return MaskedLMOutput(logits=self.get_output_embeddings()(hidden))


class DecoderFamily(Family):
    auto_class = AutoModelForCausalLM
    model_class: ClassVar[type[DecoderModel]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.model_class.register()

    @classmethod
    def handles(cls, config: PreTrainedConfig) -> bool:
        own = cls.model_class.config_class  # a config from hub code is matched by name, so that `check` can refuse it
        return type(config) is own if isinstance(config, DecoderConfig) else config.model_type == own.model_type

    @property
    def max_length(self) -> int:
        return steady_length(self.config)

    def check(self, model: nn.Module) -> None:
        if not isinstance(model, DecoderModel):
            raise PapoError(
                f"This {self.name} model runs the hub's code. Import from trl_papo first, or use load_model."
            )

    def hidden(
        self,
        model: PreTrainedModel,
        ids: Tensor,
        positions: Tensor,
        visible: Tensor | None,
        read: Selection,
        cache: KVCache | None,
        ops: Arithmetic,
    ) -> Tensor:
        return model.hidden(ids, positions, visible, read, cache, ops)
