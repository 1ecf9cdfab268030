"""Makes a block-diffusion model of a causal one. At block length 1 it computes what its source does."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from transformers import (
    AutoModelForCausalLM,
    GenerationConfig,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import locate, read_json, reading
from trl_papo.models.checkpoints.loading import read_config
from trl_papo.models.checkpoints.mask_choice import choose_mask
from trl_papo.models.families.converted import SOURCES, BlockDiffusionConfig, BlockDiffusionForCausalLM
from trl_papo.models.layers.rotary import check_rotary
from trl_papo.models.tokens import find_special_tokens, flat_ids, load_tokenizer, remember_special_tokens

_INPUT, _OUTPUT = "model.embed_tokens.weight", "lm_head.weight"
_NEVER = -1e4  # a logit with no probability, which float16 can hold


@dataclass(frozen=True)
class Conversion:
    model: BlockDiffusionForCausalLM
    tokenizer: PreTrainedTokenizerBase
    mask_is_new: bool


def _source_config(path: str, revision: str | None) -> PreTrainedConfig:
    if read_json(path, "adapter_config.json", revision=revision) is not None:
        raise PapoError(f"{path} is an adapter. Merge it with PEFT's merge_and_unload, and convert the result.")
    config = read_config(path, {"revision": revision})
    if config.model_type not in SOURCES:
        raise PapoError(
            f"{path} is a {config.model_type!r} model. Only the layers of causal {', '.join(SOURCES)} models are "
            "implemented under a block mask. A diffusion model needs no converting."
        )
    stock = f"{type(config).__name__.removesuffix('Config')}ForCausalLM"
    if others := [name for name in config.architectures or [] if name.lower() != stock.lower()]:
        raise PapoError(f"{path} is a {others[0]}, which need not compute what {stock} does; only that is converted.")
    if getattr(config, "quantization_config", None):
        raise PapoError(f"{path} is quantised. Convert the unquantised model, and train it with load_in_4bit.")
    if "sliding_attention" in (getattr(config, "layer_types", None) or ()):
        raise PapoError(f"{path} attends through a sliding window, which the block mask does not implement.")
    check_rotary(config)
    return config


def _load_source(path: str, revision: str | None, dtype: str) -> PreTrainedModel:
    with reading(path, "weights"):
        model, info = AutoModelForCausalLM.from_pretrained(
            path,
            revision=revision,
            dtype=dtype,
            trust_remote_code=False,
            output_loading_info=True,
            ignore_mismatched_sizes=True,
        )
    misfits = {*info["missing_keys"], *info["unexpected_keys"], *(name for name, *_ in info["mismatched_keys"])}
    if misfits:
        raise PapoError(
            f"{path} is not in {type(model).__name__}'s layout: {len(misfits)} weights are missing, surplus or of "
            f"another shape, such as {min(misfits)}."
        )
    return model


def _make_room_for_mask(weights: dict[str, Tensor], mask: int, tied: bool) -> None:
    """Give the mask the mean embedding, wherever that changes no probability of the source's."""
    size = len(weights[_INPUT])
    added = max(0, mask + 1 - size)
    for name in (_INPUT,) if tied else (_INPUT, _OUTPUT):
        mean = weights[name].mean(dim=0, dtype=torch.float32).to(weights[name].dtype)
        weights[name] = torch.cat([weights[name], mean.expand(added, -1)])
        if name == _INPUT and not tied:  # an unused token's row was never trained, and can be all but zero
            weights[name][mask] = mean
    if tied:
        weights[_OUTPUT] = weights[_INPUT]
    if added:  # a new output would take probability from the others
        weights["lm_head.bias"] = torch.where(torch.arange(size + added) < size, 0.0, _NEVER).to(weights[_OUTPUT].dtype)


def convert(
    name: str, block_length: int, mask_token: str | None = None, revision: str | None = None, dtype: str = "auto"
) -> Conversion:
    path = locate(name)
    source_config, tokenizer = _source_config(path, revision), load_tokenizer(path, revision=revision)
    generation = read_json(path, "generation_config.json", revision=revision) or {}
    roles = {
        role: generation.get(role, getattr(source_config, role))
        for role in ("bos_token_id", "eos_token_id", "pad_token_id")
    }
    known = len(tokenizer)
    mask = choose_mask(tokenizer, flat_ids(*roles.values(), source_config.eos_token_id), mask_token)

    source = _load_source(path, revision, dtype)
    weights = source.state_dict()
    tied = weights[_INPUT].data_ptr() == weights[_OUTPUT].data_ptr()
    _make_room_for_mask(weights, mask, tied)

    inherited = {item.name for item in fields(BlockDiffusionConfig)} - {item.name for item in fields(PreTrainedConfig)}
    settings = {key: value for key, value in source_config.to_dict().items() if key in inherited} | {
        "source_model_type": source_config.model_type,
        "block_length": block_length,
        "mask_token_id": mask,
        "vocab_size": len(weights[_INPUT]),
        "tie_word_embeddings": tied,
        "head_bias": "lm_head.bias" in weights,
        "mlp_bias": "model.layers.0.mlp.up_proj.bias" in weights,
        "head_dim": source.model.layers[0].self_attn.head_dim,
        "rope_theta": source_config.rope_parameters["rope_theta"],
    }
    with torch.device("meta"):
        model = BlockDiffusionForCausalLM(BlockDiffusionConfig(**settings))
    model.load_state_dict(weights, assign=True)
    model.tie_weights()
    model.generation_config = GenerationConfig(**roles)  # its sampling settings are for left-to-right decoding
    remember_special_tokens(model, tokenizer)
    find_special_tokens(model.config, model.generation_config, tokenizer, None)
    return Conversion(model, tokenizer, len(tokenizer) > known)
