"""A lower bound on log p(continuation | context), as masked diffusion models report likelihoods.

For a span of n tokens, mask m of them at random, with m uniform from 1 to n. Their log-probabilities, times n / m, are
an unbiased estimate of the bound (LLaDA, Eq. 6). A bidirectional model's span is the continuation. A block model has
one in each block, given the clean blocks before it. A span of one token needs no sampling, and is exact.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from trl_papo.models.layers.frame import Frame
from trl_papo.models.scoring.policy import Policy


def span_masks(spans: Tensor, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Masks and their tokens' weights, both (samples, tokens). `spans` (tokens,) numbers each token's span."""
    same = spans[:, None] == spans
    sizes = same.sum(dim=1)
    shares = (torch.arange(samples) + torch.rand((), generator=generator)) / samples  # spread evenly, for less variance
    counts = ((shares[:, None] * sizes).long() + 1).clamp(max=sizes)
    orders = torch.rand(samples, len(spans), generator=generator).argsort(dim=1)
    ranks = torch.stack([(same & (order < order[:, None])).sum(dim=1) for order in orders])
    masked = ranks < counts
    return masked, masked * sizes / counts


@torch.no_grad()
def log_likelihood(
    policy: Policy, context: Sequence[int], continuation: Sequence[int], samples: int, batch_size: int, seed: int
) -> tuple[float, bool]:
    """The estimate, and whether each whole span is the model's one-shot prediction of it."""
    if not continuation:
        return 0.0, True
    places = policy.family.shared_with_prompt(torch.tensor(len(context)), policy.block_length) + torch.arange(
        len(continuation)
    )
    spans = places // policy.block_length if policy.family.block_causal else torch.zeros_like(places)
    masked = torch.ones(1, len(spans), dtype=torch.bool)
    weights = masked.float()
    if len(spans.unique()) < len(spans):
        drawn, drawn_weights = span_masks(spans, samples, torch.Generator().manual_seed(seed))
        masked, weights = torch.cat([masked, drawn]), torch.cat([0 * weights, drawn_weights / samples])
    distinct, place = masked.unique(dim=0, return_inverse=True)  # a short continuation has few
    scored = [_score(policy, context, continuation, batch) for batch in distinct.split(batch_size)]
    log_probs, is_best = (torch.cat(parts)[place] for parts in zip(*scored, strict=True))
    return float((log_probs * weights).sum()), bool(is_best[0].all())


def _score(
    policy: Policy, context: Sequence[int], continuation: Sequence[int], masked: Tensor
) -> tuple[Tensor, Tensor]:
    """Each masked token's log-probability, and whether it is the most probable: (rows, tokens), on the CPU."""
    device, pad = policy.model.device, torch.nn.functional.pad
    # The rest of the last block is masked, as it is when the model writes.
    shared = int(policy.family.shared_with_prompt(torch.tensor(len(context)), policy.block_length))
    tail = -(shared + len(continuation)) % policy.block_length if policy.family.block_causal else 0
    prompts = torch.tensor(context, device=device).expand(len(masked), -1)
    targets = torch.tensor([*continuation, *[policy.mask_id] * tail], device=device).expand(len(masked), -1)
    read = pad(masked.to(device), (0, tail))
    frame = Frame.of(prompts, torch.ones_like(prompts), targets.masked_fill(read, policy.mask_id))
    frame = policy.family.noised(frame, targets, policy.block_length)
    hidden = policy.hidden(frame, pad(read, (frame.ids.shape[1] - read.shape[1], 0)))

    def reduce(logits: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        return logits.log_softmax(dim=-1).gather(-1, wanted[:, None])[:, 0], logits.argmax(dim=-1) == wanted

    log_probs, is_best = (each.cpu() for each in policy.over_logits(reduce, hidden, targets[read]))
    return torch.zeros(masked.shape).masked_scatter(masked, log_probs), masked.masked_scatter(masked, is_best)
