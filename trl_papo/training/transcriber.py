"""Turns ids into the text that rewards and graders read, with the tags of a model's thoughts."""

from collections.abc import Sequence
from itertools import takewhile

from transformers import PreTrainedTokenizerBase

from trl_papo.data.record import Row
from trl_papo.grading.thoughts import OPENED, TAGS, opens_thought
from trl_papo.models.tokens import end_of_turn_of


class Transcriber:
    """Decodes without special tokens, except those that open or close a thought."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self._tokenizer = tokenizer
        added, tags = tokenizer.added_tokens_decoder, (*TAGS, *TAGS.values())
        of_tags = {
            index
            for index, token in added.items()
            if any(tag in (token.content, f"{token.content}thought") for tag in tags)
        }
        special = {index for index, token in added.items() if token.special}.union(tokenizer.all_special_ids)
        self._hidden, self._markup = special - of_tags, special.union(added) - of_tags
        self.has_special_tags = bool(special & of_tags)
        end = end_of_turn_of(tokenizer)
        self._closer = added[end].content if end in added.keys() - special and added[end].content[:2] == "</" else ""

    def text(self, ids: Sequence[int]) -> str:
        """Decode one completion."""
        if not self.has_special_tags:
            return self.bare_text(ids)
        return self._unclosed(self._tokenizer.decode([token for token in ids if token not in self._hidden]))

    def bare_text(self, ids: Sequence[int]) -> str:
        """Decode one completion with no special token at all."""
        return self._unclosed(self._tokenizer.decode(ids, skip_special_tokens=True))

    def _unclosed(self, text: str) -> str:
        """A turn may end in a tag such as `</answer>`. That is part of the reply only if the reply has opened it."""
        return text if self._closer.replace("/", "") in text else text.removesuffix(self._closer)

    def texts(self, rows: Sequence[Sequence[int]]) -> list[str]:
        """Decode several completions."""
        return list(map(self.text, rows))

    def opens_thought(self, prompt_ids: Sequence[int]) -> bool:
        """Tell whether a prompt leaves a thought open in its last turn. A negative id stands for a picture."""
        turn = takewhile(lambda token: token >= 0 and token not in self._markup, reversed(prompt_ids))
        return opens_thought(self._tokenizer.decode(list(turn)[::-1]))

    def marked(self, rows: Sequence[Row], prompt_ids: Sequence[Sequence[int]]) -> list[Row]:
        """Give the rows a column that says whose prompt opened a thought, if any did."""
        opened = list(map(self.opens_thought, prompt_ids))
        return [row | {OPENED: each} for row, each in zip(rows, opened, strict=True)] if any(opened) else list(rows)

    def prefill_after(self, prompt_ids: Sequence[int], prefill: str) -> str:
        """Return a task's prefill, or none if it would stand inside a thought, where training never puts it."""
        return "" if self.opens_thought(prompt_ids) else prefill
