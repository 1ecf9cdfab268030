"""From logits to a token, its confidence and the entropy, at each masked position.

This runs on every masked position at every step, so it works in place and holds two copies of a chunk's logits at most.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.config import SamplingConfig

_GROUP = 128  # tokens whose weights are summed before the first of two draws
_EXCLUDED = -1e30  # has weight 0, and unlike -inf it can be multiplied by that
_LN_2 = math.log(2)  # weights are powers of 2, which are quicker to compute than those of e


def _truncate(weights: Tensor, top_k: int | None, top_p: float) -> None:
    if top_k and top_k < weights.shape[-1]:
        weights.masked_fill_(weights < weights.topk(top_k).values[:, -1:], 0.0)
    if top_p < 1:
        ranked = weights.sort(descending=True).values
        cumulative = ranked.cumsum(dim=-1)
        last = (cumulative < top_p * cumulative[:, -1:]).sum(dim=-1, keepdim=True)
        weights.masked_fill_(weights < ranked.gather(-1, last), 0.0)


def drawable(logits: Tensor, *, config: SamplingConfig, barred: Sequence[int]) -> Tensor:
    """Which tokens a rollout can draw from these tempered (positions, vocabulary) logits."""
    logits = logits.index_fill(1, torch.tensor(barred, device=logits.device), _EXCLUDED)
    _truncate(weights := logits.softmax(dim=-1), config.top_k, config.top_p)
    return weights > 0


def _invert(weights: Tensor, uniform: Tensor) -> Tensor:
    """An index for each row, in proportion to its weight, by inverting the cumulative distribution: (rows, 1)."""
    cumulative = weights.cumsum(dim=-1)
    index = torch.searchsorted(cumulative, uniform * cumulative[:, -1:], right=True).clamp_(max=weights.shape[-1] - 1)
    # Rounding in the running sum can land on a weight of 0, such as the mask token's.
    return torch.where(weights.gather(-1, index) > 0, index, weights.argmax(dim=-1, keepdim=True))


def _draw(grouped: Tensor, sums: Tensor, uniform: Tensor) -> Tensor:
    """A group of tokens, then one of that group. Two short running sums are quicker and round less than a long one."""
    first, second, *_ = uniform.split(1, dim=1)
    group = _invert(sums, first)
    within = grouped.gather(1, group[..., None].expand(-1, -1, _GROUP))[:, 0]
    return _invert(within, second).add_(group, alpha=_GROUP)


def _exp2(exponents: Tensor, out: Tensor) -> Tensor:
    """The compiler cannot follow `out=` into a view."""
    return out.copy_(exponents.exp2()) if torch.compiler.is_compiling() else torch.exp2(exponents, out=out)


def _log_total(logits: Tensor) -> Tensor:
    return logits[:, 0] if logits.shape[1] == 1 else logits.logsumexp(dim=1)


def predict_tokens(
    logits: Tensor, uniform: Tensor, *, config: SamplingConfig, barred: Tensor, filtered_confidence: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Tokens, confidences and entropies for (positions, vocabulary) float32 logits, which it overwrites.

    A draw takes the two random numbers in `uniform` (positions, 2), where Gumbel noise takes one for every logit.
    The `barred` ids, the mask's among them, are never drawn. They count in the confidence and the entropy,
    as they do in a log-probability.
    """
    temperature, vocabulary = config.temperature or 1.0, logits.shape[1]
    aside = logits.index_select(1, barred)
    logits.index_fill_(1, barred, _EXCLUDED)
    top = logits.amax(dim=-1, keepdim=True)
    best = logits.argmax(dim=-1) if config.temperature == 0 else None
    logits.sub_(top).mul_(1 / _LN_2)
    aside -= top

    grouped = logits.new_empty((len(logits), -(-vocabulary // _GROUP), _GROUP))
    padded = grouped.flatten(1)
    weights = padded
    if vocabulary % _GROUP:
        weights = padded[:, :vocabulary]
        padded[:, vocabulary:] = 0

    def weigh() -> tuple[Tensor, Tensor]:
        _exp2(logits, weights)
        sums = grouped.sum(dim=-1)
        return sums, sums.sum(dim=-1)

    # ForkGRPO's rule, "leftmost", is the same on every family.
    filtered = filtered_confidence and config.remasking != "leftmost" and best is None
    if temperature == 1 or not filtered:
        sums, total = weigh()
    raw_normaliser = None if filtered else torch.logaddexp(total.log(), _log_total(aside))
    if temperature != 1:
        logits *= 1 / temperature
        logits.index_fill_(1, barred, _EXCLUDED)
        aside /= temperature
        sums, total = weigh()

    # H = log Z - E[logit] over the other tokens; then the barred ones join them, with their probability.
    log_total = total.log()
    others = log_total.addcdiv(logits.mul_(weights).sum(dim=-1), total, value=-_LN_2)
    odds = _log_total(aside) - log_total
    is_barred, is_other = odds.sigmoid(), (-odds).sigmoid()
    entropy = is_other * others + torch.special.entr(is_barred) + torch.special.entr(is_other)
    if len(barred) > 1:
        entropy += is_barred * torch.special.entr(aside.softmax(dim=1)).sum(dim=1)

    if best is not None and raw_normaliser is not None:
        return best, (-raw_normaliser).exp(), entropy
    if config.top_k or config.top_p < 1:
        _truncate(padded, config.top_k, config.top_p)
        sums = grouped.sum(dim=-1)
        total = sums.sum(dim=-1)
    tokens = _draw(grouped, sums, uniform)
    weight = padded.gather(-1, tokens)[:, 0]
    confidence = weight / total if raw_normaliser is None else (temperature * weight.log() - raw_normaliser).exp()
    return tokens[:, 0].clamp_(max=vocabulary - 1), confidence, entropy


def predictor(policy: Policy, config: SamplingConfig, barred: Tensor) -> Callable[[Tensor, Tensor], tuple[Tensor, ...]]:
    """Return `predict_tokens` for a policy. Under `greedy_predictions` it gives the likeliest tokens as a fourth."""

    def predict(logits: Tensor, uniform: Tensor) -> tuple[Tensor, ...]:
        likeliest = [logits.index_fill(1, barred, -torch.inf).argmax(dim=1)] if config.greedy_predictions else []
        filtered = policy.family.filtered_confidence
        return *predict_tokens(logits, uniform, config=config, barred=barred, filtered_confidence=filtered), *likeliest

    return predict
