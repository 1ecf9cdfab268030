"""Prompts as a model is given them."""

from collections.abc import Sequence

from transformers import PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models.family import Family
from trl_papo.models.tokens import SpecialTokens

Prompt = str | list[dict[str, str]]  # plain text, or a chat


def tokenize_prompts(
    prompts: Sequence[Prompt],
    tokenizer: PreTrainedTokenizerBase,
    family: Family,
    special: SpecialTokens,
    template_kwargs: dict | None = None,
) -> list[list[int]]:
    """Plain or conversational prompts as ids that the canvas follows directly."""
    if isinstance(prompts[0], str):
        return [
            family.open_prompt(ids, special.stops) for ids in tokenizer(text=list(prompts), verbose=False).input_ids
        ]
    if not tokenizer.chat_template:
        raise PapoError("The prompts are conversations, but the tokenizer has no chat template; use plain text.")
    options = {"add_generation_prompt": True, "tokenize": False, **(template_kwargs or {})}
    texts = tokenizer.apply_chat_template(list(prompts), **options)
    return tokenizer(texts, add_special_tokens=False, verbose=False).input_ids


def for_tokenizer(prompt: Prompt, tokenizer: PreTrainedTokenizerBase) -> Prompt:
    """Messages as plain text, for a model that has no chat template."""
    if isinstance(prompt, str) or tokenizer.chat_template:
        return prompt
    return "\n".join(message["content"] for message in prompt)


def prefilled_ids(
    prompts: Sequence[Prompt],
    prefill: str,
    tokenizer: PreTrainedTokenizerBase,
    family: Family,
    special: SpecialTokens,
    template_kwargs: dict | None = None,
) -> list[list[int]]:
    """Each prompt's ids, with the reply already begun with `prefill`."""
    prompts = [for_tokenizer(prompt, tokenizer) for prompt in prompts]
    begun = tokenizer(prefill, add_special_tokens=False).input_ids
    return [ids + begun for ids in tokenize_prompts(prompts, tokenizer, family, special, template_kwargs)]
