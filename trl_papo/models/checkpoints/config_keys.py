"""Every key of a config is read, or known to be harmless, or spoken of. One that changes the model is never ignored."""

import warnings
from collections.abc import Collection, Mapping

from transformers import GenerationConfig, PreTrainedConfig
from transformers.modeling_rope_utils import RopeParameters

from trl_papo.errors import PapoError

# They describe training, files, tokens or left-to-right decoding, and no output of the model depends on them.
_HARMLESS = """
    architectures auto_map model_type torch_dtype transformers_version name_or_path use_cache attn_implementation
    quantization_config pretraining_tp max_window_layers sliding_window unsloth_fixed unsloth_version
    gradient_checkpointing attention_dropout embedding_dropout residual_dropout
    bos_token_id eos_token_id pad_token_id mask_token_id sep_token_id unk_token_id
"""
_MORE_ROTARY = {"type", "mscale", "mscale_all_dim", "truncate"}  # read by transformers, and not declared
# What is implemented of the keys that change any decoder. A family adds its own.
_IMPLEMENTED: dict[str, tuple[object, ...]] = {
    **dict.fromkeys(("rope_scaling", "clip_qkv", "attn_logit_softcapping", "final_logit_softcapping"), (None,)),
    **dict.fromkeys(("use_sliding_window", "use_mrope", "is_causal"), (False, None)),
    "partial_rotary_factor": (1, None),
}
# Keys that mark another model under the same `model_type`.
_OTHER_MODELS = {
    "use_regular_causal": "it is strictly causal, as I-DLM is, and that attention rule is not implemented",
    "num_experts": "it is a mixture of experts, and not one of LLaDA-MoE, LLaDA2 and SDAR-MoE",
    "codebook_size": "its vocabulary holds image codes that a reply must not contain, and it is not laid out as MMaDA",
    "expert_capacity": "as in LLaDA2.2, a token's experts depend on its neighbours, and its sampler inserts and "
    "deletes tokens. Neither is implemented",
}
# Diffusion models that are known and cannot be run, by the start of their `model_type`.
_REFUSED_TYPES = {
    "llada2_moe_veomni": "that is the layout in which its makers train, with the experts stacked under other names. "
    "Convert it to the published layout first",
    "llada_moe_v2": "its routing and its shared expert are known only second-hand, with no output to check against",
    **dict.fromkeys(("a2d-qwen2", "a2d-llama"), "of dllm's conversions, only a2d-qwen3 is implemented"),
}


def refuse_known(model_type: str) -> None:
    for prefix, reason in _REFUSED_TYPES.items():
        if model_type.lower().startswith(prefix):
            raise PapoError(f"A {model_type!r} model cannot be used: {reason}.")


def check_values(
    model_type: str, keys: Mapping[str, object], implemented: Mapping[str, tuple[object, ...]], own: Collection[str]
) -> None:
    """`own` are the keys that the family reads."""
    for key, reason in _OTHER_MODELS.items():
        if keys.get(key) and key not in own:
            raise PapoError(f"This {model_type} checkpoint has {key}={keys[key]!r}: {reason}.")
    for key, values in {**_IMPLEMENTED, **implemented}.items():
        if (value := keys.get(key, values[0])) not in values:
            known = " or ".join(repr(each) for each in values if each is not None) or "None"
            raise PapoError(f"This {model_type} checkpoint has {key}={value!r}; only {known} is implemented.")
    layers = keys.get("layer_types")
    if isinstance(layers, list) and (others := sorted(set(layers) - {"full_attention"})):
        raise PapoError(f"This {model_type} checkpoint has layer_types {others}; only 'full_attention' is implemented.")


def warn_of_unknown(model_type: str, keys: Mapping[str, object], read: Collection[str]) -> None:
    known = {*read, *_HARMLESS.split(), *_IMPLEMENTED, *_OTHER_MODELS, "layer_types", "rope_parameters"}
    known |= {*vars(PreTrainedConfig()), *vars(GenerationConfig())}
    rotary = keys.get("rope_parameters")
    unknown = {key: value for key, value in keys.items() if key not in known and key[0] != "_" and value is not None}
    if isinstance(rotary, dict):
        unknown |= {
            key: value
            for key, value in rotary.items()
            if key not in {*RopeParameters.__annotations__, *_MORE_ROTARY, *read}
        }
    if unknown:
        warnings.warn(
            f"This {model_type} checkpoint's config has {unknown}, which trl-papo does not know and does not apply. If "
            "that changes the model in its own code, this is another model. If not, delete it from config.json.",
            stacklevel=2,
        )
