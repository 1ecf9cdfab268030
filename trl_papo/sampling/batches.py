"""Prompts as callers have them: lists, tensors, or a tokenizer's padded batch."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import TypeAlias

import torch

from trl_papo.errors import PapoError
from trl_papo.models import SpecialTokens

Rows: TypeAlias = Iterable[Sequence[int]]


def as_lists(prompt_ids: Rows) -> list[list[int]]:
    try:
        prompts = [torch.as_tensor(ids).tolist() for ids in prompt_ids]
    except (TypeError, ValueError, RuntimeError):
        prompts = []
    if not prompts or not all(isinstance(ids, list) and all(isinstance(id_, int) for id_ in ids) for ids in prompts):
        raise PapoError("Pass a list of prompts, each a list of token ids, such as [[5, 9, 2], [7, 1]].")
    return prompts


def unpadded(prompt_ids: Rows | Mapping[str, Rows], special: SpecialTokens) -> list[list[int]]:
    """By the attention mask where there is one. Otherwise, rows of one length lose the padding at their ends."""
    if isinstance(prompt_ids, Mapping):
        rows = as_lists(prompt_ids.get("input_ids", ()))
        if "attention_mask" in prompt_ids:
            masks = as_lists(prompt_ids["attention_mask"])
            return [[id_ for id_, real in zip(*pair, strict=True) if real] for pair in zip(rows, masks, strict=True)]
    else:
        rows = as_lists(prompt_ids)
    if len(set(map(len, rows))) > 1:
        return rows
    leading, trailing = ([len(list(takewhile(special.pad.__eq__, ids[::way]))) for ids in rows] for way in (1, -1))
    kept = min(leading) == 1  # one such token before every row begins the text, as in Dream
    cut = [
        ids[max(0, before - kept) : len(ids) - after]
        for ids, before, after in zip(rows, leading, trailing, strict=True)
    ]
    if cut != rows:
        warnings.warn(
            f"The prompts begin or end with the padding token {special.pad}, which is left out. To be exact, pass the "
            "tokenizer's whole output with its attention mask, or prompts with no padding.",
            stacklevel=3,
        )
    return cut
