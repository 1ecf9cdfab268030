"""Runs the vocabulary projection in chunks, so that no batch × canvas × vocabulary tensor ever exists."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from trl_papo.replacing import replaced

# Logits in one chunk: 40 MiB in float32. Under 32 MiB, glibc keeps freed chunks, and a CPU's memory grows with each.
CHUNK_ELEMENTS = 10 * 2**20


def chunk_count(hidden: Tensor, vocabulary: int) -> int:
    """Every chunk reads all of the head's weights, so a wide model takes more at once: 256 positions for LLaDA-8B."""
    return max(1, math.ceil(len(hidden) / max(1, CHUNK_ELEMENTS // vocabulary, hidden.shape[1] // 16)))


@torch.compiler.disable  # the number of positions changes with every call
def over_logits(
    head: nn.Module, vocabulary: int, reduce: Callable[..., tuple[Tensor, ...]], hidden: Tensor, *per_position: Tensor
) -> tuple[Tensor, ...]:
    """`reduce(float32 logits, *per_position)` over (positions, d), a chunk at a time. Backward recomputes each chunk.

    The module is called once, however many chunks there are: under ZeRO-3 every call is a collective, and processes
    read different numbers of positions.
    """
    project, count = head.forward, chunk_count(hidden, vocabulary)

    def one_chunk(hidden: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        return reduce(project(hidden).float(), *rest)

    def all_chunks(hidden: Tensor) -> tuple[Tensor, ...]:
        if count == 1:
            return one_chunk(hidden, *per_position)
        chunks = zip(*(tensor.tensor_split(count) for tensor in (hidden, *per_position)), strict=True)
        if torch.is_grad_enabled():
            results = [checkpoint(one_chunk, *chunk, use_reentrant=False) for chunk in chunks]
        else:
            results = [one_chunk(*chunk) for chunk in chunks]
        return tuple(torch.cat(parts) for parts in zip(*results, strict=True))

    with replaced(head, forward=all_chunks):
        return head(hidden)
