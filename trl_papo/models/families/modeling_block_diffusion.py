"""A block-diffusion language model that needs only torch and transformers.

trl-papo copies this file into the folder of each model that it converts from Llama, Qwen2 or Qwen3. The layers are
those of the source. A token attends to its own block and to all earlier ones, and output i - 1 predicts token i.

    model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    sequences = model.generate(input_ids, attention_mask=attention_mask, max_new_tokens=64)
"""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch
import transformers
from torch import Tensor, nn
from transformers import DynamicCache, GenerationConfig, GenerationMixin, LlamaConfig, PreTrainedModel
from transformers.generation import TopKLogitsWarper, TopPLogitsWarper
from transformers.modeling_outputs import CausalLMOutput

_SOURCES = {"llama": "LlamaModel", "qwen2": "Qwen2Model", "qwen3": "Qwen3Model"}
# No completion depends on these arguments of `generate`.
_HARMLESS = {"bos_token_id", "use_cache", "transformers_version", "_from_model_config"}
# These are not implemented, and ask for nothing at these values.
_OFF = {"num_beams": 1, "repetition_penalty": 1, "return_dict_in_generate": False, "output_scores": False}


@dataclass
class _Settings:
    max_new_tokens: int = 0
    max_length: int = 0
    diffusion_steps: int | None = None
    do_sample: bool = False
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    num_return_sequences: int = 1
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None


def _read_settings(stored: GenerationConfig, given: GenerationConfig | None, arguments: dict[str, Any]) -> _Settings:
    """Put the arguments over the given config, and that over the stored one. Refuse whatever would be ignored."""
    names = [field.name for field in fields(_Settings)]
    asked = stored.to_diff_dict()
    if given is not None:
        asked |= given.to_diff_dict() | {name: getattr(given, name, None) for name in names}
    for note in vars(stored).keys() - vars(GenerationConfig()).keys() - {*names}:  # other tools keep theirs there
        asked.pop(note, None)
    asked = {name: value for name, value in (asked | arguments).items() if value is not None}
    for name, value in asked.items():
        if name not in {*names, *_HARMLESS} and not (name in _OFF and value == _OFF[name]):
            raise ValueError(f"Block diffusion does not implement `{name}`; leave it out. It takes {', '.join(names)}.")
    settings = _Settings(**{name: asked[name] for name in names if name in asked})
    for name, idle in {"temperature": (0, 1), "top_k": (0,), "top_p": (1,), "num_return_sequences": (1,)}.items():
        if not settings.do_sample and arguments.get(name) not in (None, *idle):
            raise ValueError(f"{name}={arguments[name]} needs do_sample=True; set that too, or leave it out.")
    if settings.do_sample and not settings.temperature > 0:
        raise ValueError(f"temperature={settings.temperature} must be above 0. For greedy output, set do_sample=False.")
    return settings


def _positions(real: Tensor) -> Tensor:
    return (real.cumsum(dim=1) - 1).clamp(min=0)


def _visible(real: Tensor, first_query: int, block_length: int) -> Tensor:
    """Say who attends to whom: (rows, queries, keys). Padding attends to padding, so that no softmax is empty."""
    blocks = _positions(real) // block_length
    return (blocks[:, None, :] <= blocks[:, first_query:, None]) & (real[:, None, :] == real[:, first_query:, None])


def _predict(logits: Tensor, mask_id: int, settings: _Settings) -> tuple[Tensor, Tensor]:
    """Choose a token other than the mask from each of (positions, vocabulary) logits, and give its probability."""
    allowed = logits.index_fill(1, torch.tensor([mask_id], device=logits.device), -torch.inf)
    if not settings.do_sample:
        best, tokens = allowed.max(dim=1)
        return tokens, (best - logits.logsumexp(dim=1)).exp()
    allowed /= settings.temperature
    if settings.top_k:
        allowed = TopKLogitsWarper(settings.top_k)(None, allowed)
    if settings.top_p != 1:
        allowed = TopPLogitsWarper(settings.top_p)(None, allowed)
    probabilities = allowed.softmax(dim=1)
    tokens = probabilities.multinomial(1)
    return tokens[:, 0], probabilities.gather(1, tokens)[:, 0]


class BlockGenerationMixin(GenerationMixin):
    """Replaces left-to-right decoding with denoising. A model supplies `_new_cache` and `_outputs`."""

    @torch.no_grad()
    def generate(
        self,
        inputs: Tensor | None = None,
        generation_config: GenerationConfig | None = None,
        *,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        **kwargs: object,
    ) -> Tensor:
        """Denoise a completion for each prompt, block by block from the left.

        Args:
            inputs: The prompts, of shape (rows, columns). They may be given as `input_ids` instead.
            generation_config: Settings that take the place of the model's own.
            attention_mask: 0 on padding, which may be on either side.
            **kwargs: `max_new_tokens` or `max_length`, `do_sample`, `temperature`, `top_k`, `top_p`,
                `num_return_sequences`, `eos_token_id` and `pad_token_id` mean what they do in transformers.
                `diffusion_steps` is the number of steps for all new tokens; unset, each step commits one token.

        Returns:
            The prompts as they were given, then each completion through its first stop token, then padding.
        """
        settings = _read_settings(self.generation_config, generation_config, kwargs)
        if self.prepare_inputs_for_generation.__self__ is not self:  # PEFT would add its virtual tokens there
            raise ValueError("Block diffusion does not implement prompt tuning. Use an adapter such as LoRA.")
        prompts = input_ids if inputs is None else inputs
        if not isinstance(prompts, Tensor) or prompts.dim() != 2:
            raise ValueError("Pass input_ids as a tensor of shape (rows, columns).")
        if settings.max_new_tokens == 0:
            settings.max_new_tokens = settings.max_length - prompts.shape[1]
        if settings.max_new_tokens < 1:
            raise ValueError("Set max_new_tokens to 1 or more, or max_length to more than the prompts' length.")

        ends = [settings.eos_token_id]
        if settings.eos_token_id == self.generation_config.eos_token_id and "eos_token_id" not in kwargs:
            ends.append(self.config.eos_token_id)
        stops = [token for ids in ends if ids is not None for token in torch.as_tensor(ids).flatten().tolist()]
        pad = next(token for token in (settings.pad_token_id, self.config.pad_token_id, *stops, 0) if token is not None)
        if attention_mask is None:
            if len(prompts) > 1 and torch.isin(prompts[:, [0, -1]], prompts.new_tensor([pad, *stops])).any():
                raise ValueError("These prompts seem to be padded. Pass the tokenizer's attention_mask with them.")
            attention_mask = torch.ones_like(prompts)
        if attention_mask.shape != prompts.shape or not attention_mask.any(dim=1).all():
            raise ValueError("attention_mask must have the shape of input_ids, and each prompt must have a token.")

        prompts, real = (rows.repeat_interleave(settings.num_return_sequences, 0) for rows in (prompts, attention_mask))
        stop_ids = prompts.new_tensor(stops)
        completions = self._denoise(prompts, real.bool(), stop_ids, settings)
        is_stop = torch.isin(completions, stop_ids).long()
        ended = is_stop.cumsum(dim=1) > is_stop
        return torch.cat([prompts, completions.masked_fill(ended, pad)[:, ~ended.all(dim=0)]], dim=1)

    def _denoise(self, prompts: Tensor, in_prompt: Tensor, stops: Tensor, settings: _Settings) -> Tensor:
        """Fill in (rows, max_new_tokens) masks. What follows a row's first stop token has no meaning."""
        block, mask_id, new = self.config.block_length, self.config.mask_token_id, settings.max_new_tokens
        steps = new if settings.diffusion_steps is None else min(new, settings.diffusion_steps)
        if steps * block < new:
            raise ValueError(f"diffusion_steps={steps} is too few for {new} tokens in blocks of {block}; raise it.")
        steps_a_block = -(-steps * block // new)

        # Blocks count from a prompt's start and are denoised whole. Padding by whole blocks lines them up in all rows.
        lengths = in_prompt.sum(dim=1, keepdim=True)
        first, totals = int(lengths.max()) // block * block, (lengths + new + block - 1) // block * block
        rotary = self.config.rope_parameters  # LongRoPE changes its frequencies past its original length
        limit = rotary.get("original_max_position_embeddings") if rotary["rope_type"] == "longrope" else None
        if totals.max() > (limit := limit or self.config.max_position_embeddings):
            raise ValueError(f"A prompt and {new} new tokens exceed the model's {limit} positions; ask for fewer.")
        padding = first - lengths // block * block
        places = torch.arange(int((padding + totals).max()), device=prompts.device) - padding
        real = (places >= 0) & (places < totals)
        canvas = real & (places >= lengths)
        tokens = torch.full_like(places, mask_id).masked_scatter(real & ~canvas, prompts[in_prompt].long())
        masked, positions = canvas.clone(), _positions(real)

        cache, cached = self._new_cache(tokens.shape[1]), 0
        for start in range(first, tokens.shape[1], block):
            end = start + block
            for step in range(steps_a_block):
                stopped = (torch.isin(tokens, stops) & canvas).cumsum(dim=1) > 0
                if not (masked & ~stopped)[:, start:end].any():
                    break
                fed = slice(cached, end)  # a block's first pass also caches the finished blocks before it
                outputs = self._outputs(
                    tokens[:, fed], positions[:, fed], _visible(real[:, :end], cached, block), cache
                )
                logits = self.lm_head(outputs.roll(1, dims=1)[:, -block:]).to(tokens.device)
                guess, confidence = _predict(logits.flatten(0, 1).float(), mask_id, settings)
                cached = start

                # Only that pass predicts the block's first token, from the block before, so it is committed first.
                waiting, confidence = masked[:, start:end], confidence.view(-1, block)
                confidence[:, 0] = 2
                order = confidence.masked_fill(~waiting, -1).argsort(dim=1, descending=True, stable=True)
                chosen = waiting & (order.argsort(dim=1) < len(range(step, block, steps_a_block)))
                tokens[:, start:end] = torch.where(chosen, guess.view(-1, block), tokens[:, start:end])
                masked[:, start:end] &= ~chosen
        return tokens.gather(1, padding + lengths + torch.arange(new, device=tokens.device))


class BlockDiffusionConfig(LlamaConfig):
    """Llama's config with `source_model_type`, `block_length`, `mask_token_id` and `head_bias`."""

    model_type = "papo_block_diffusion"
    sliding_window = None  # Qwen's layers ask for this, and for `layer_types`

    def __init__(self, **kwargs: object) -> None:
        rotary = kwargs.get("rope_parameters")
        if transformers.__version__.startswith("4.") and isinstance(rotary, dict) and rotary["rope_type"] != "default":
            if rotary["rope_type"] == "longrope":
                raise ValueError("transformers 4 scales LongRoPE in another way than this model; use transformers 5.")
            kwargs["rope_scaling"] = {key: value for key, value in rotary.items() if key != "rope_theta"}
        super().__init__(**kwargs)

    @property
    def layer_types(self) -> list[str]:
        return ["full_attention"] * self.num_hidden_layers


class BlockDiffusionForCausalLM(PreTrainedModel, BlockGenerationMixin):
    """The source's decoder and head, under a mask that is causal between blocks and bidirectional within one."""

    config_class = BlockDiffusionConfig
    base_model_prefix = "model"
    _supports_sdpa = True
    _no_split_modules: ClassVar = ["LlamaDecoderLayer", "Qwen2DecoderLayer", "Qwen3DecoderLayer"]
    _tied_weights_keys: ClassVar = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: BlockDiffusionConfig) -> None:
        super().__init__(config)
        self.model = getattr(transformers, _SOURCES[config.source_model_type])(config)
        self.lm_head = nn.Linear(config.hidden_size, config.vocab_size, bias=config.head_bias)
        self.post_init()

    def forward(self, input_ids: Tensor, attention_mask: Tensor | None = None, **kwargs: object) -> CausalLMOutput:
        """Give the logits at every position. `attention_mask` has the shape of `input_ids`, and is 0 on padding."""
        for name, value in kwargs.items():
            if name not in ("return_dict", "use_cache") and value is not None and value is not False:
                raise ValueError(f"This model's forward returns logits only and does not take `{name}`; leave it out.")
        real = (torch.ones_like(input_ids) if attention_mask is None else attention_mask).bool()
        outputs = self._outputs(input_ids, _positions(real), _visible(real, 0, self.config.block_length), None)
        return CausalLMOutput(logits=self.lm_head(outputs))

    def _new_cache(self, columns: int) -> DynamicCache:
        return DynamicCache()

    def _outputs(self, ids: Tensor, positions: Tensor, visible: Tensor, cache: DynamicCache | None) -> Tensor:
        """Run the last columns of `visible` through the decoder. Their keys replace any that the cache has for them."""
        if cache is not None and (stale := cache.get_seq_length() + ids.shape[1] - visible.shape[2]):
            cache.crop(-stale)
        mask = torch.zeros_like(visible, dtype=self.dtype).masked_fill(~visible, torch.finfo(self.dtype).min)
        # The cache goes by position, because its argument's name differs between versions of transformers.
        return self.model(ids, mask[:, None], positions, cache, use_cache=cache is not None).last_hidden_state
