"""Finds tags and boxes in a model's reply. Every function takes time linear in the text, whatever it holds."""

import re
from collections.abc import Mapping, Sequence

from trl_papo.grading.thoughts import outside_thoughts

Completion = str | Sequence[Mapping[str, str]]

OPEN, CLOSE = "<answer>", "</answer>"

_STOP = re.compile(r"<\|(?:eot_id|endoftext|end_of_text|im_end)\|>")
_BRACE = re.compile(r"(\\(?:boxed|fbox)\s*\{)|\\.|[{}]", re.DOTALL)


def reply_text(completion: Completion) -> str:
    """A plain or conversational completion as text, cut at a stop token that was left in it."""
    if not isinstance(completion, str):
        completion = "".join(m.get("content") or "" for m in completion if m.get("role", "assistant") == "assistant")
    stop = _STOP.search(completion)
    return completion[: stop.start()] if stop else completion


def without_thought(completion: Completion) -> str:
    """Return the part of a completion that `verified` reads. It is empty where a thought never closes."""
    return outside_thoughts(reply_text(completion))


def first_answer(text: str) -> str | None:
    """What the first closed pair of answer tags holds."""
    inside, closed, _ = text.partition(OPEN)[2].partition(CLOSE)
    return inside if closed else None


def last_answer(text: str) -> str | None:
    """What the last closed pair of answer tags holds."""
    _, opened, rest = text.rpartition(CLOSE)[0].rpartition(OPEN)
    return rest.partition(CLOSE)[0] if opened else None


def box_spans(text: str) -> list[tuple[int, int]]:
    """Where the content of each closed box starts and ends. Of nested boxes, only the innermost counts."""
    spans: list[tuple[int, int]] = []
    opened: list[int | None] = []  # for each open brace, where its content starts if it is a box
    for token in _BRACE.finditer(text):
        if token[1]:
            opened.append(token.end())
        elif token[0] == "{":
            opened.append(None)
        elif token[0] == "}" and opened:
            start = opened.pop()
            if start is not None and not (spans and spans[-1][0] > start):
                spans.append((start, token.start()))
    return spans


def boxes(text: str) -> list[str]:
    return [text[start:end] for start, end in box_spans(text)] if "box" in text else []


def last_box(text: str) -> str | None:
    found = boxes(text)
    return found[-1] if found else None


def marked_answer(text: str) -> str | None:
    """What TSE-Vote counts when there is no task: the last box, else the last answer tags."""
    text = outside_thoughts(text)
    return " ".join((last_box(text) or last_answer(text) or "").split()) or None
