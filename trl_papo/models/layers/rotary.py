"""Rotary embeddings' frequencies, scaled as a config's `rope_parameters` say."""

import torch
from torch import Tensor
from transformers import PreTrainedConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from trl_papo.errors import PapoError


def _parameters(config: PreTrainedConfig) -> tuple[str, dict]:
    parameters = getattr(config, "rope_parameters", None) or {}
    return parameters.get("rope_type", parameters.get("type", "default")), parameters


def check_rotary(config: PreTrainedConfig) -> None:
    kind, parameters = _parameters(config)
    if kind != "default" and kind not in ROPE_INIT_FUNCTIONS:
        raise PapoError(f"This checkpoint has rope_type={kind!r}, which transformers does not implement.")
    own = getattr(config, "rotary_share", 1)
    if (share := parameters.get("partial_rotary_factor", own)) != own:
        raise PapoError(f"This checkpoint has partial_rotary_factor={share!r}; only {own} is implemented.")


def frequencies(config: PreTrainedConfig, device: torch.device) -> tuple[Tensor, float]:
    """Radians a position for each pair of a head's channels, in float32, and the factor on their cosines and sines."""
    kind, parameters = _parameters(config)
    if kind != "default":
        return ROPE_INIT_FUNCTIONS[kind](config, device)
    size = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    size = int(size * config.rotary_share)
    exponents = torch.arange(0, size, 2, device=device, dtype=torch.float32) / size
    return 1.0 / parameters.get("rope_theta", config.rope_theta) ** exponents, 1.0


def steady_length(config: PreTrainedConfig) -> int:
    """The longest sequence that those frequencies hold for. Past it, dynamic scaling and LongRoPE switch to others."""
    kind, parameters = _parameters(config)
    limit = config.max_position_embeddings
    return parameters.get("original_max_position_embeddings", limit) if kind == "longrope" else limit
