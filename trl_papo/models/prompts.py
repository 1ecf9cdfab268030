"""Makes the ids of a prompt. `sft`, `train`, `eval`, `generate` and `lm_eval` all get theirs here."""

import warnings
from collections.abc import Sequence

from transformers import PreTrainedTokenizerBase

from trl_papo.data.chats import Messages
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.models.chat_template import rendered, template_arguments
from trl_papo.models.families.family import Family
from trl_papo.models.tokens import SpecialTokens
from trl_papo.models.vision.marks import PICTURE, PLACE, has_mark, placed
from trl_papo.option import Settings

Prompt = str | Messages


def tokenize_prompts(
    prompts: Sequence[Prompt],
    tokenizer: PreTrainedTokenizerBase,
    family: Family,
    special: SpecialTokens,
    template_kwargs: Settings | None = None,
    rows: Sequence[Row] | None = None,
) -> list[list[int]]:
    """Give plain or conversational prompts as ids that the canvas follows directly.

    Args:
        prompts: Texts, or lists of messages.
        tokenizer: The model's tokenizer, with its chat template.
        family: The model's family.
        special: The model's special tokens.
        template_kwargs: The run's arguments for the chat template.
        rows: Each prompt's row, whose `tools` and `chat_template_kwargs` go to the template too.

    Returns:
        Each prompt's ids. Where the model takes pictures, an `<image>` mark is the id `PICTURE`, which
        `ImagePrompts.before` replaces.
    """
    if not family.takes_images and any(map(has_mark, prompts)):
        warnings.warn(
            f"A prompt has an <image> mark. {family.name} sees no picture, and reads the mark as words.", stacklevel=1
        )

    def ids_of(prompt: Prompt, row: Row) -> list[int]:
        prompt, leads = placed(prompt) if family.takes_images else (prompt, False)
        plain = isinstance(prompt, str)
        if not isinstance(prompt, str):
            prompt = rendered(prompt, tokenizer, template_arguments(row, template_kwargs, tokenizer))
        return [PICTURE] * leads + encoded(prompt, plain, tokenizer, family, special)

    return [ids_of(prompt, row) for prompt, row in zip(prompts, rows or [{}] * len(prompts), strict=True)]


def encoded(
    text: str, plain: bool, tokenizer: PreTrainedTokenizerBase, family: Family, special: SpecialTokens
) -> list[int]:
    """Tokenize a prompt. Plain text gets the tokenizer's own first token, and a chat has what its template wrote."""
    first, *after_pictures = text.split(PLACE) if family.takes_images else [text]
    ids = tokenizer(first, add_special_tokens=plain, verbose=False).input_ids
    ids = family.open_prompt(ids, special.stops) if plain else ids
    for piece in after_pictures:
        ids = [*ids, PICTURE, *tokenizer(piece, add_special_tokens=False, verbose=False).input_ids]
    return known_to_model([ids], tokenizer, family)[0]


def known_to_model(rows: list[list[int]], tokenizer: PreTrainedTokenizerBase, family: Family) -> list[list[int]]:
    """Refuse an id past the embeddings. On a GPU, it would end the run with an assertion that names nothing."""
    if (largest := max((max(ids, default=0) for ids in rows), default=0)) >= family.vocabulary:
        raise PapoError(
            f"The token {tokenizer.convert_ids_to_tokens(largest)!r} has id {largest}, and the model has only "
            f"{family.vocabulary} tokens. Call model.resize_token_embeddings(len(tokenizer)), and save both."
        )
    return rows


def for_tokenizer(prompt: Prompt, tokenizer: PreTrainedTokenizerBase) -> Prompt:
    """Join messages into plain text, for a model that has no chat template."""
    if isinstance(prompt, str) or tokenizer.chat_template:
        return prompt
    if any(message.get("tool_calls") for message in prompt):
        raise PapoError("A chat has tool_calls, and the tokenizer has no chat template that could write them.")
    return "\n".join(message.get("content") or "" for message in prompt)


def prompt_format(prompt: Prompt) -> str:
    """Name the prompt's form as a run's records do."""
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
    template_kwargs: Settings | None = None,
    rows: Sequence[Row] | None = None,
) -> list[list[int]]:
    """Give each prompt's ids as `tokenize_prompts` does, with the reply already begun with `prefill`."""
    prompts = [for_tokenizer(prompt, tokenizer) for prompt in prompts]
    begun = tokenizer(prefill, add_special_tokens=False).input_ids
    return [ids + begun for ids in tokenize_prompts(prompts, tokenizer, family, special, template_kwargs, rows)]
