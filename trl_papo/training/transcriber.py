"""Turns ids into the text that rewards and graders read, with the tags of a model's thoughts."""

from collections.abc import Sequence
from itertools import takewhile

from transformers import PreTrainedTokenizerBase

from trl_papo.data.record import Row
from trl_papo.grading.thoughts import OPENED, TAGS, opens_thought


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

    def text(self, ids: Sequence[int]) -> str:
        """Decode one completion."""
        if not self.has_special_tags:
            return self._tokenizer.decode(ids, skip_special_tokens=True)
        return self._tokenizer.decode([token for token in ids if token not in self._hidden])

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
