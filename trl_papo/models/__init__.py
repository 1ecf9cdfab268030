"""Model families behind one interface. Importing this package registers them with transformers' Auto classes."""

from trl_papo.models.checkpoints.loading import load_model
from trl_papo.models.families import (  # noqa: F401 - each registers a family
    a2d,
    converted,
    diffusion_gemma,
    dream,
    fast_dllm,
    llada,
    llada2,
    llada_moe,
    lumina,
    masked_lm,
    mmada,
    nemotron,
    sdar,
    sdar_moe,
)
from trl_papo.models.families.family import Family, family_of
from trl_papo.models.released_paths import keep_released_paths
from trl_papo.models.tokens import SpecialTokens, load_tokenizer, special_tokens

__all__ = ["Family", "SpecialTokens", "family_of", "load_model", "load_tokenizer", "special_tokens"]

keep_released_paths(__name__)
