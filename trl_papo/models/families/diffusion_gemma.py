"""DiffusionGemma: an encoder reads clean text left to right, and a decoder turns random tokens into text."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, ClassVar, NoReturn, Self

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase
from transformers.models.diffusion_gemma import modeling_diffusion_gemma as published

from trl_papo.errors import PapoError
from trl_papo.models.adapters import WRAPPERS
from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.arithmetic import additive_mask
from trl_papo.models.layers.frame import positions_of
from trl_papo.models.layers.two_roles import Prefix, share_modules
from trl_papo.models.vision import soft_tokens
from trl_papo.models.vision.reading import ImageOptions, PictureReader

IS_SUPPORTED = "cache" in inspect.signature(published.DiffusionGemmaDecoderModel.forward).parameters


class DiffusionGemmaForBlockDiffusion(published.DiffusionGemmaForBlockDiffusion):
    """This is transformers' class with one set of modules for both roles. Its vision tower is frozen.

    `forward` and `generate` are its own. The other methods are those that a family without masks must have.
    """

    _no_split_modules: ClassVar = ["SharedLayer"]

    def __init__(self, config: PreTrainedConfig) -> None:
        if not IS_SUPPORTED:
            raise PapoError("DiffusionGemma needs a later transformers than this one. 5.27 has been checked.")
        super().__init__(config)
        share_modules(self.model.encoder.language_model, self.model.decoder)
        self.model._tied_weights_keys, self.model.all_tied_weights_keys = {}, {}
        self.all_tied_weights_keys = self.get_expanded_tied_weights_keys(all_submodels=True)
        self._freeze_vision()

    def _freeze_vision(self) -> None:
        self.model.encoder.requires_grad_(False)  # it has no other weights

    @classmethod
    def _can_set_experts_implementation(cls) -> bool:
        """transformers would look for the experts in this file, and fall back on a loop over them."""
        return True

    @classmethod
    def from_config(cls, config: PreTrainedConfig, trust_remote_code: bool = False, **kwargs: object) -> Self:
        return cls._from_config(config, **kwargs)

    @classmethod
    def from_pretrained(cls, *args: Any, **kwargs: Any) -> Self | tuple[Self, dict[str, set[str]]]:
        loaded = super().from_pretrained(*args, **kwargs)
        (loaded[0] if isinstance(loaded, tuple) else loaded)._freeze_vision()
        return loaded

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keep the rotary frequencies in float32, which DeepSpeed would round to 16 bits along with the weights."""
        exact = {name: buffer for name, buffer in self.named_buffers() if name.endswith("inv_freq")}
        super()._apply(fn, recurse)
        for name, buffer in exact.items():
            if (cast := self.get_buffer(name)).dtype != buffer.dtype:
                owner, _, key = name.rpartition(".")
                setattr(self.get_submodule(owner), key, buffer.to(cast.device))
        return self

    def get_input_embeddings(self) -> published.DiffusionGemmaTextScaledWordEmbedding:
        return self.model.decoder.embed_tokens

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.model.decoder.embed_tokens = value

    def encode(self, ids: Tensor, real: Tensor) -> tuple[Prefix, Tensor]:
        """Read rows that are padded on the left. Give their keys and values, and the outputs for each next id."""
        encoder, prefix, pictured = self.model.encoder, Prefix(real), ids >= soft_tokens.FIRST_ID
        embedded = self.get_input_embeddings()(ids.masked_fill(pictured, 0))
        if tokens := [token for token in ids.amax(dim=1).tolist() if token >= soft_tokens.FIRST_ID]:
            seen = {token: self._see(token) for token in dict.fromkeys(tokens)}
            features = torch.cat([seen[token] for token in tokens]).to(embedded.dtype)
            embedded = embedded.masked_scatter(pictured[..., None], features)
        kinds = pictured.long() if tokens else None
        masks = encoder.create_masks_for_generate(self.config, embedded, real, None, None, mm_token_type_ids=kinds)
        read = encoder.language_model(
            inputs_embeds=embedded, attention_mask=masks, position_ids=positions_of(real), cache=prefix
        )
        return prefix, read.last_hidden_state

    @torch.no_grad()
    def _see(self, token: int) -> Tensor:
        if hasattr(next(self.model.encoder.parameters()), "ds_id"):
            raise PapoError(
                "DiffusionGemma takes no pictures under ZeRO-3, where every process must run the same modules. Use "
                "ZeRO-2 or DDP."
            )
        given = soft_tokens.pixels_of(token).to(self.device)
        features = self.model.encoder.get_image_features(given["pixel_values"], given["image_position_ids"])
        return features.pooler_output.flatten(0, -2)

    def decode(self, canvas: Tensor, prefix: Prefix, starts: Tensor, conditioning: Tensor | None) -> Tensor:
        """Run canvases up to the head: (rows, canvas, d).

        Args:
            canvas: The ids that are fed.
            prefix: One row for each canvas. It may run on past the canvas's start.
            starts: Each canvas's first position, of shape (rows,).
            conditioning: What `conditioning` gave for the step before, or None in a first step.
        """
        decoder, starts = self.model.decoder, starts[:, None]
        back, own = starts - positions_of(prefix.real), torch.ones_like(canvas, dtype=torch.bool)
        seen = {"full_attention": prefix.real & (back > 0)}
        seen["sliding_attention"] = seen["full_attention"] & (back < self.config.text_config.sliding_window)
        dtype = self.get_input_embeddings().weight.dtype
        masks = {kind: additive_mask(torch.cat([each, own], dim=1)[:, None], dtype) for kind, each in seen.items()}
        positions = starts + torch.arange(canvas.shape[1], device=canvas.device)
        with ExitStack() as stack:
            if conditioning is not None:  # `forward` would take logits, which are too large to keep
                hook = decoder.self_conditioning.register_forward_pre_hook(lambda _, fed: (fed[0], conditioning))
                stack.enter_context(hook)
            written = decoder(canvas, cache=prefix, decoder_attention_mask=masks, decoder_position_ids=positions)
        return written.last_hidden_state

    def capped(self, logits: Tensor) -> Tensor:
        """Turn the head's output into logits."""
        return (logits / self.final_logit_softcapping).tanh() * self.final_logit_softcapping

    def conditioning(self, logits: Tensor) -> Tensor:
        """Give the mean embedding under these logits. Call it within the head, where ZeRO-3 has that weight whole."""
        weight, scale = self.get_input_embeddings().weight, self.get_input_embeddings().embed_scale
        mean = logits.to(weight.dtype).softmax(dim=-1, dtype=torch.float32).to(weight.dtype) @ weight
        return mean.to(weight.dtype) * scale.to(weight.dtype)

    def sampler_settings(self) -> dict[str, Any]:
        """Give its generation config's settings, with transformers' defaults where that has none."""
        defaults = self.generation_config_class._get_default_generation_params()
        own = {name: getattr(self.generation_config, name, None) for name in defaults}
        settings = defaults | {name: value for name, value in own.items() if value is not None}
        return settings | {"entropy_bound": settings["sampler_config"].entropy_bound}


class DiffusionGemma(BlockCausal):
    """What transformers calls its canvas is a block here."""

    name = "DiffusionGemma"
    auto_class: ClassVar = DiffusionGemmaForBlockDiffusion
    masks = flexible_attention = False
    blocks_from_prompt_end = takes_images = True
    companions = soft_tokens.FILES
    lora_targets = r".*decoder\.layers\.\d+\.(self_attn\.[qkvo]_proj|mlp\.(gate|up|down)_proj)"
    lora_excluded = r".*\.(vision_tower|embed_vision)\..*"
    merge_reason = "its one adapter serves both the encoder and the decoder, and plain PEFT would put it on just one"

    @classmethod
    def handles(cls, config: PreTrainedConfig) -> bool:
        return config.model_type == "diffusion_gemma"

    def check(self, model: nn.Module) -> None:
        if not isinstance(model, DiffusionGemmaForBlockDiffusion):
            raise PapoError(
                "This DiffusionGemma has separate modules for its two roles, which an adapter would corrupt. Give its "
                "name, or load it with trl_papo.load_model."
            )

    def check_adapter(self, model: PreTrainedModel) -> None:
        if any(isinstance(each, WRAPPERS) for each in (model.get_input_embeddings(), model.get_output_embeddings())):
            raise PapoError(
                "An adapter on DiffusionGemma's embeddings or head would untie them when it is merged, and "
                "transformers would then untie its encoder too. Leave both out of the adapter."
            )

    @property
    def trained_block_length(self) -> int:
        return self.config.canvas_length

    @property
    def first_picture_id(self) -> int:
        return soft_tokens.FIRST_ID

    def remember_block_length(self, block_length: int) -> None:
        self.config.canvas_length = block_length

    def knows(self, ids: Sequence[int]) -> bool:
        return super().knows([0 if soft_tokens.is_picture(token) else token for token in ids])

    def picture_reader(
        self, tokenizer: PreTrainedTokenizerBase, options: ImageOptions, device: torch.device | str
    ) -> PictureReader:
        return soft_tokens.SoftTokenReader(self.config, tokenizer, options)

    def hidden(self, *args: object, **kwargs: object) -> NoReturn:
        raise PapoError("DiffusionGemma has no mask token, so it cannot score masked text. Use a task that generates.")
