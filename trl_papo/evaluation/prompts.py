"""A task's prompts as a model is given them."""

from collections.abc import Sequence
from typing import Any

from trl_papo.models import Family, SpecialTokens
from trl_papo.training.prompts import tokenize_prompts


def for_tokenizer(prompt: Any, tokenizer: Any) -> Any:
    """Messages as plain text, for a model that has no chat template."""
    if isinstance(prompt, str) or tokenizer.chat_template:
        return prompt
    return "\n".join(message["content"] for message in prompt)


def prefilled_ids(
    prompts: Sequence[Any],
    prefill: str,
    tokenizer: Any,
    family: Family,
    special: SpecialTokens,
    template_kwargs: dict | None = None,
) -> list[list[int]]:
    """Each prompt's ids, with the reply already begun with `prefill`."""
    prompts = [for_tokenizer(prompt, tokenizer) for prompt in prompts]
    begun = tokenizer(prefill, add_special_tokens=False).input_ids
    return [ids + begun for ids in tokenize_prompts(prompts, tokenizer, family, special, template_kwargs)]
