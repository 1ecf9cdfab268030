"""From logits to a token, its confidence and the entropy, at each masked position."""

import torch
from torch import Tensor

from trl_papo.models.policy import token_entropy
from trl_papo.sampling.config import SamplingConfig


def _truncate(logits: Tensor, top_k: int | None, top_p: float) -> Tensor:
    if top_k and top_k < logits.shape[-1]:
        logits = logits.masked_fill(logits < logits.topk(top_k).values[:, -1:], -torch.inf)
    if top_p < 1:
        ranked = logits.sort(descending=True).values
        probs = ranked.softmax(dim=-1)
        last = (probs.cumsum(dim=-1) - probs < top_p).sum(dim=-1, keepdim=True) - 1
        logits = logits.masked_fill(logits < ranked.gather(-1, last.clamp(min=0)), -torch.inf)
    return logits


def predict_tokens(
    logits: Tensor, uniform: Tensor, *, config: SamplingConfig, mask_id: int, filtered_confidence: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Tokens, confidences and entropies for (positions, vocabulary) float32 logits, which it overwrites.

    A token is drawn by inverting the cumulative distribution at `uniform` (positions,). That takes one random number a
    position, where Gumbel noise takes one for every logit and is known to sample too narrowly in float32.
    """
    log_probs = logits.log_softmax(dim=-1)
    if config.temperature == 0:
        entropy = token_entropy(log_probs)
        logits[:, mask_id] = -torch.inf
        tokens = logits.argmax(dim=-1, keepdim=True)
        return tokens[:, 0], log_probs.gather(-1, tokens)[:, 0].exp(), entropy

    normaliser = logits[:, :1] - log_probs[:, :1]  # of the raw softmax
    del log_probs
    logits /= config.temperature
    entropy = token_entropy(logits.log_softmax(dim=-1))
    logits[:, mask_id] = -torch.inf
    probs = _truncate(logits, config.top_k, config.top_p).softmax(dim=-1)
    cumulative = probs.cumsum(dim=-1)
    tokens = torch.searchsorted(cumulative, uniform[:, None] * cumulative[:, -1:], right=True)
    tokens = tokens.clamp_(max=probs.shape[-1] - 1)
    # Rounding in the running sum can land on a token of probability 0, such as the mask.
    tokens = torch.where(probs.gather(-1, tokens) > 0, tokens, probs.argmax(dim=-1, keepdim=True))
    if filtered_confidence:
        return tokens[:, 0], probs.gather(-1, tokens)[:, 0], entropy
    return tokens[:, 0], (logits.gather(-1, tokens) * config.temperature - normaliser)[:, 0].exp(), entropy
