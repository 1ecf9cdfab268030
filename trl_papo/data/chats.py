"""A chat, in any of the layouts that people keep one in."""

import re

from trl_papo.data.images import text_of
from trl_papo.data.record import structured

Messages = list[dict[str, str]]

CHAT_COLUMNS = ("messages", "conversations", "conversation")

_SPEAKERS = {"human": "user", "user": "user", "system": "system", "observation": "tool", "tool": "tool"}
_SPEAKERS |= dict.fromkeys(("gpt", "chatgpt", "bot", "assistant", "function_call"), "assistant")
_SPELLED = re.compile(r"""\s*\[\s*\{\s*(['"])(role|content|from|value)\1\s*:""")
_FORM = "it must be text, or a list of messages that each have a 'role' and a 'content' of text"


def as_chat(value: object) -> Messages | None:
    """None for a cell that is no chat. A CSV cell spells one in JSON, or in Python as pandas does."""
    if isinstance(value, str):
        parsed = structured(value) if "role" in value or "from" in value else None
        if isinstance(parsed, list) and parsed and all(map(_is_message, parsed)):
            value = parsed
        elif _SPELLED.match(value) and value.rstrip().endswith(("]", "...")) and not isinstance(parsed, list):
            raise ValueError("it starts as a chat does, but is cut short or wrongly quoted")
    if not isinstance(value, list):
        return None
    if not value or not all(map(_is_message, value)):
        raise ValueError(_FORM)
    return [_message(each) for each in value]


def _is_message(value: object) -> bool:
    return isinstance(value, dict) and ("role" in value or value.keys() >= {"from", "value"})


def _message(given: dict[str, object]) -> dict[str, str]:
    role, content = given.get("role"), given.get("content")
    if role is None:
        role, content = _SPEAKERS.get(str(given.get("from")).strip().lower()), given.get("value")
        if role is None:
            raise ValueError(f"the speaker {given.get('from')!r} is none of {', '.join(_SPEAKERS)}")
    content = text_of(content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise ValueError(_FORM)
    return {"role": role, "content": content}
