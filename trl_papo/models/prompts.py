"""Prompts as a model is given them."""

import warnings
from collections.abc import Sequence

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models.families.family import Family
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
        encoded = tokenizer(text=list(prompts), verbose=False).input_ids
        return known_to_model([family.open_prompt(ids, special.stops) for ids in encoded], tokenizer, family)
    if not tokenizer.chat_template:
        raise PapoError("The prompts are conversations, but the tokenizer has no chat template; use plain text.")
    options = {"add_generation_prompt": True, "tokenize": False, **(template_kwargs or {})}
    try:
        texts = tokenizer.apply_chat_template(list(prompts), **options)
    except TemplateError as error:
        raise PapoError(f"The model's chat template refuses these messages: {error}") from error
    return known_to_model(tokenizer(texts, add_special_tokens=False, verbose=False).input_ids, tokenizer, family)


def known_to_model(rows: list[list[int]], tokenizer: PreTrainedTokenizerBase, family: Family) -> list[list[int]]:
    """On a GPU, an id past the embeddings would end the run with an assertion that names nothing."""
    if (largest := max((max(ids, default=0) for ids in rows), default=0)) >= family.config.vocab_size:
        raise PapoError(
            f"The token {tokenizer.convert_ids_to_tokens(largest)!r} has id {largest}, and the model has only "
            f"{family.config.vocab_size} tokens. Call model.resize_token_embeddings(len(tokenizer)), and save both."
        )
    return rows


def for_tokenizer(prompt: Prompt, tokenizer: PreTrainedTokenizerBase) -> Prompt:
    """Messages as plain text, for a model that has no chat template."""
    if isinstance(prompt, str) or tokenizer.chat_template:
        return prompt
    return "\n".join(message["content"] for message in prompt)


def prompt_format(prompt: Prompt) -> str:
    """As a run's records name it."""
    return "text" if isinstance(prompt, str) else "chat"


def say_if_plain(prompts: Sequence[Prompt], tokenizer: PreTrainedTokenizerBase, as_chat: bool | None) -> None:
    if prompts and isinstance(prompts[0], str) and tokenizer.chat_template and as_chat is None:
        warnings.warn(
            "This is a chat model, and it is given the prompts as plain text. Set --as_chat true to put them in its "
            "chat template, or false if plain text is meant.",
            stacklevel=1,
        )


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
