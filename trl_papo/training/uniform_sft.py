"""Supervised fine-tuning of a model that has no mask token, with the loss that DiffusionGemma's makers give."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from trl_papo.models.scoring.policy import Policy

_LEAST_RATE = 1e-4


class Corruption(NamedTuple):
    """Holds one block of each reply."""

    columns: Tensor  # (rows, block), as the next
    canvas: Tensor
    is_conditioned: Tensor  # (rows,): whether a first pass on the same canvas is its step before


def corrupt(batch: dict[str, Tensor], policy: Policy) -> Corruption:
    """Choose a block of each reply, and replace its tokens by random ones at a rate of its own."""
    labels, size = batch["labels"], policy.block_length
    where, rates, coin = torch.rand((3, len(labels), 1), device=labels.device)
    blocks = (where * ((batch["lengths"][:, None] + size - 1) // size)).long()
    clean = labels.gather(1, columns := blocks * size + torch.arange(size, device=labels.device))
    is_replaced = torch.rand(clean.shape, device=clean.device) < _LEAST_RATE + (1 - 2 * _LEAST_RATE) * rates
    canvas = torch.where(is_replaced, torch.randint_like(clean, policy.family.vocabulary), clean)
    return Corruption(columns, canvas, coin[:, 0] < 0.5)


def uniform_loss(batch: dict[str, Tensor], policy: Policy) -> Tensor:
    """Add the mean cross-entropy over the chosen blocks, and the encoder's over each next token of the replies."""
    model, labels, (columns, canvas, is_conditioned) = policy.model, batch["labels"], corrupt(batch, policy)
    reply, prompt_mask = labels[:, : int(batch["lengths"].max())], batch["prompt_mask"]
    real = pad(prompt_mask, (0, reply.shape[1]), value=True)
    prefix, read = model.encode(torch.cat([batch["prompt_ids"], reply], dim=1), real)
    starts = prompt_mask.sum(dim=1) + columns[:, 0]
    with torch.no_grad(), torch.autocast(**_as_now(labels.device.type), cache_enabled=False):
        first = model.decode(canvas, prefix, starts, None).flatten(0, 1)
        (conditioning,) = policy.over_logits(lambda logits: (model.conditioning(logits),), first)
    conditioning = conditioning.unflatten(0, canvas.shape) * is_conditioned[:, None, None]
    written = model.decode(canvas, prefix, starts, conditioning).flatten(0, 1)

    inside = torch.arange(reply.shape[1], device=reply.device) < batch["lengths"][:, None]
    hidden = torch.cat([written, read[:, prompt_mask.shape[1] - 1 : -1][inside]])
    targets = torch.cat([labels.gather(1, columns).flatten(), reply[inside]])
    (losses,) = policy.over_logits(lambda each, ids: (cross_entropy(each, ids, reduction="none"),), hidden, targets)
    return losses[: len(written)].mean() + losses[len(written) :].mean()


def _as_now(device: str) -> dict:
    """Describe the autocast in force. Its cache would keep casts with no gradient, and give them to the next pass."""
    return {
        "device_type": device,
        "dtype": torch.get_autocast_dtype(device),
        "enabled": torch.is_autocast_enabled(device),
    }
