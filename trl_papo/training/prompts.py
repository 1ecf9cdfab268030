"""Checks a data set's prompts before any weights load."""

import hashlib
from collections.abc import Callable

from datasets import Dataset, IterableDataset

from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.prompts import Prompt
from trl_papo.sampling.sampler import check_prompt_length

_TEMPLATE_TOKENS = 1024  # more than a chat template adds


def _is_prompt(prompt: object, conversational: bool) -> bool:
    if not conversational:
        return isinstance(prompt, str)
    return (
        isinstance(prompt, list)
        and bool(prompt)
        and all(isinstance(turn, dict) and isinstance(turn.get("content"), str) for turn in prompt)
    )


def check_prompts(
    dataset: Dataset | IterableDataset,
    name: str,
    tokenize: Callable[[list[Prompt]], list[list[int]]],
    family: Family,
    canvas: int,
) -> str | None:
    """Refuse what a run would stumble on later. Returns a digest of the prompts; None for a stream, read only once."""
    sized = hasattr(dataset, "__len__")
    digest, number = hashlib.sha256(), 0
    for batch in dataset.iter(batch_size=1000 if sized else 1):
        if "prompt" not in batch:
            raise PapoError(f"{name} has no 'prompt' column; it has {sorted(batch)}.")
        if any(any(batch.get(column, ())) for column in ("image", "images")):
            raise PapoError(f"{name} has images, and only text models are supported.")
        if not number:
            conversational = isinstance(batch["prompt"][0], list)
        for prompt in batch["prompt"]:
            number += 1
            if not _is_prompt(prompt, conversational):
                raise PapoError(f"Row {number} of {name}: prompts must all be text, or all lists of text messages.")
            spelled = repr(prompt).encode(errors="replace")
            digest.update(spelled)
            # No tokenizer makes more tokens than bytes, so most prompts are seen to fit without being tokenized.
            room = (family.max_length or float("inf")) - canvas - _TEMPLATE_TOKENS
            if number == 1 or not prompt or len(spelled) > room:
                check_prompt_length(len(tokenize([prompt])[0]), family, canvas, f"The prompt in row {number} of {name}")
        if not sized:
            break
    if not number:
        raise PapoError(f"{name} is empty.")
    return digest.hexdigest() if sized else None
