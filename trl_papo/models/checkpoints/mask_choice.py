"""Chooses the token that stands for a masked position in a model that has never had one."""

import contextlib
import re
from collections.abc import Collection

from jinja2 import TemplateError
from transformers import AddedToken, PreTrainedTokenizerBase

from trl_papo.errors import PapoError

NEW_MASK = "<|mask|>"

_SPARE = re.compile(r"reserved|unused", re.IGNORECASE)
# A base model has no chat template to show that these mark turns and texts, but its fine-tunes will use them.
_STRUCTURAL = re.compile(
    r"start|begin|end|[be]o[stm]|sep|inst|sys|user|assistant|think|tool|python|^</?s>$", re.IGNORECASE
)


def _ids_in_use(tokenizer: PreTrainedTokenizerBase) -> set[int]:
    """Tokens with a role, and those that the tokenizer or its chat template puts around a text."""
    texts = [str(tokenizer.chat_template or "")]
    if tokenizer.chat_template:  # a template may build a token from parts
        for roles in (("system", "user", "assistant"), ("user", "assistant")):
            with contextlib.suppress(TemplateError):
                chat = [{"role": role, "content": ""} for role in roles]
                texts.append(tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True))
    texts += [token for role, token in tokenizer.special_tokens_map.items() if role != "mask_token"]
    return {token for ids in tokenizer(texts, verbose=False).input_ids for token in ids}


def choose_mask(tokenizer: PreTrainedTokenizerBase, taken: Collection[int], asked: str | None = None) -> int:
    """Give the tokenizer a mask token, and return its id. `taken` are the ids that the model's configs name.

    In order: the one asked for, its own, a special token that nothing uses, a new one.
    """
    used = _ids_in_use(tokenizer) | set(taken)
    special = {token.content: index for index, token in tokenizer.added_tokens_decoder.items() if token.special}
    free = [text for text in sorted(special, key=special.__getitem__, reverse=True) if special[text] not in used]
    if asked is not None and (not asked.strip() or (asked in tokenizer.get_vocab() and asked not in free)):
        raise PapoError(f"mask_token={asked!r} already has a use; name a new token or an unused special one.")
    choices = [
        asked,
        *(text for text in free if text == tokenizer.mask_token),
        *filter(_SPARE.search, free),
        *(text for text in free if not _STRUCTURAL.search(text)),
        NEW_MASK,
    ]
    text = next(filter(None, choices))
    tokenizer.add_special_tokens({"mask_token": AddedToken(text, special=True, normalized=False)})
    return tokenizer.mask_token_id
