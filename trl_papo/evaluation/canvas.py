"""A canvas as it fills in, for a terminal."""

from itertools import accumulate

from rich.cells import chop_cells
from rich.console import Console, Group
from rich.text import Text
from transformers import PreTrainedTokenizerBase

from trl_papo.models import SpecialTokens
from trl_papo.models.tokens import token_texts
from trl_papo.terminal import printable

MASKED, STOPPED = "░", "∎"


def _folded(text: Text, width: int) -> list[Text]:
    """Lines as a terminal breaks them. Wrapping by words would take a run of masks for one word, and jump about."""
    lines: list[Text] = []
    for line in text.split(allow_blank=True):
        line.expand_tabs(8)
        lines += line.divide(list(accumulate(map(len, chop_cells(line.plain, width))))[:-1])
    return lines


class CanvasView:
    """Draws each step within the screen. Text that scrolled off the top could not be drawn over again."""

    def __init__(
        self, console: Console, tokenizer: PreTrainedTokenizerBase, special: SpecialTokens, prefill: str, length: int
    ) -> None:
        self.console, self.tokenizer, self.special, self.prefill = console, tokenizer, special, prefill
        self.tokens = [special.mask] * length
        self.steps = 0

    def step(self, tokens: list[int]) -> Group:
        self.steps += 1
        return self.draw(tokens[: len(self.tokens)])

    def draw(self, tokens: list[int]) -> Group:
        """The completion so far, with the tokens that have changed since the last drawing marked."""
        before, self.tokens = self.tokens, tokens
        text, shown = Text(printable(self.prefill), end=""), []
        for token, earlier, spelled in zip(tokens, before, token_texts(self.tokenizer, tokens), strict=True):
            shown.append(token)
            stop, masked = token in self.special.stops, token == self.special.mask
            style = "dim" if masked else "bold green" if token != earlier else ""
            text.append(MASKED if masked else STOPPED if stop else printable(spelled), style)
            if stop:
                break

        lines = _folded(text, self.console.width)
        room = max(1, self.console.height - 2)
        front = next((index for index, line in enumerate(lines) if MASKED in line.plain), len(lines))
        top = max(0, min(front - room // 2, len(lines) - room))
        filled = len(shown) - shown.count(self.special.mask)
        status = Text(f"step {self.steps}, {filled}/{len(shown)} tokens", "cyan", no_wrap=True, overflow="crop")
        return Group(*(Text.assemble(line) for line in lines[top : top + room]), status)
