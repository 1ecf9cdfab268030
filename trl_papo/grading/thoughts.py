"""Parts a thinking model's thought from its reply. The recipes' `<reasoning>` section is part of the reply."""

import re
from collections.abc import Mapping

OPENED = "thought_opened"  # the column that is true where a row's prompt has opened the thought
TAGS = {
    "<think>": "</think>",
    "<thinking>": "</thinking>",
    "<seed:think>": "</seed:think>",
    "[THINK]": "[/THINK]",
    "◁think▷": "◁/think▷",
    "<|begin_of_thought|>": "<|end_of_thought|>",
    "<|channel>thought": "<channel|>",
}

_OPENING, _CLOSING = ("|".join(map(re.escape, tags)) for tags in (TAGS, TAGS.values()))
_QUOTED = rf"""(["'`])(?:(?:{_OPENING})[^\n]{{0,20}}?)?(?:{_OPENING}|{_CLOSING})\1(?!`)"""  # as in code about tags
_TAG = re.compile(rf"{_QUOTED}|(?P<opens>{_OPENING})|(?P<closes>{_CLOSING})")


def _tags(text: str) -> list[re.Match[str]]:
    return [tag for tag in _TAG.finditer(text) if tag["opens"] or tag["closes"]]


def outside_thoughts(text: str) -> str:
    """Return what a text says outside its thoughts, which is nothing if the last one never closes.

    A closing tag with no opening one ends a thought that began before the text did.
    """
    said: list[str] = []
    start: int | None = 0  # of the text outside a thought; None inside one
    for tag in _tags(text):
        if tag["closes"]:
            said, start = said if start is None else [], tag.end()
        elif start is not None:
            said.append(text[start : tag.start()])
            start = None
    return "" if start is None else "\n".join([*filter(str.strip, said), text[start:]])


def closes_thought(text: str) -> bool:
    """Tell whether a text has a tag that ends a thought."""
    return any(tag["closes"] for tag in _tags(text))


def opens_thought(prompt: object) -> bool:
    """Tell whether what follows a prompt is inside a thought. A tag that a sentence only mentions opens none."""
    if isinstance(prompt, list) and prompt and isinstance(prompt[-1], dict) and prompt[-1].get("role") == "assistant":
        prompt = prompt[-1].get("content")
    if not isinstance(prompt, str) or not (tags := _tags(prompt)) or not tags[-1]["opens"]:
        return False
    rest = prompt[tags[-1].end() :]
    return not rest.strip() or rest.startswith("\n")


def is_opened(row: Mapping[str, object]) -> bool:
    """Tell whether a row's completion starts inside a thought: its column says so, or else its prompt shows it."""
    if (stated := row.get(OPENED)) in (None, ""):
        return opens_thought(row.get("prompt"))
    return str(stated).strip().lower() in ("true", "yes", "1", "1.0")


def as_begun(text: str, opened: bool) -> str:
    """Return a completion as a grader must see it: with an opening tag first, if its prompt gave one."""
    return f"<think>\n{text}" if opened else text
