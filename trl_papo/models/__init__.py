"""Model families behind one interface. Importing this package registers them with transformers' Auto classes."""

from trl_papo.models import converted, dream, fast_dllm, llada, masked_lm, sdar  # noqa: F401 - each registers a family
from trl_papo.models.family import Family, family_of
from trl_papo.models.loading import load_model
from trl_papo.models.tokens import SpecialTokens, load_tokenizer, special_tokens

__all__ = ["Family", "SpecialTokens", "family_of", "load_model", "load_tokenizer", "special_tokens"]
