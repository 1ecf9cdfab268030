"""A chat, in any of the layouts that people keep one in."""

import re
from typing import Any

from trl_papo.data.images import text_of
from trl_papo.data.record import Row
from trl_papo.data.tool_calls import as_json, nested, read_calls, sharegpt_calls

Messages = list[dict[str, Any]]  # each has a `role` and a `content` of text, and may have more, such as `tool_calls`

CHAT_COLUMNS = ("messages", "conversations", "conversation")
TEMPLATE_COLUMNS = ("tools", "chat_template_kwargs")  # beside a chat, these go to its template

_SPEAKERS = {"human": "user", "user": "user", "system": "system"}
_SPEAKERS |= dict.fromkeys(("observation", "tool", "function_response"), "tool")
_SPEAKERS |= dict.fromkeys(("gpt", "chatgpt", "bot", "model", "assistant", "function_call"), "assistant")
_SPELLED = re.compile(r"""\s*\[\s*\{\s*(['"])(role|content|from|value)\1\s*:""")
_FORM = "it must be text, or a list of messages that each have a 'role' and a 'content' of text"


def as_chat(value: object) -> Messages | None:
    """Read a chat's roles and texts alone, or give None for a cell that is no chat."""
    given = _given_messages(value)
    return given and [_role_and_text(each) for each in given]


def whole_chat(value: object) -> Messages | None:
    """Read a chat with every field that has a value, as chat templates take it, or give None for any other cell."""
    given = _given_messages(value)
    padded = any(each.get("role") == "user" and "tool_calls" in each for each in given or ())
    return given and [_whole(each, padded) for each in given]


def _given_messages(value: object) -> Messages | None:
    """A CSV cell spells a chat in JSON, or in Python as pandas does."""
    if isinstance(value, str):
        parsed = nested(value) if "role" in value or "from" in value else None
        if isinstance(parsed, list) and parsed and all(map(_is_message, parsed)):
            value = parsed
        elif _SPELLED.match(value) and value.rstrip().endswith(("]", "...")) and not isinstance(parsed, list):
            raise ValueError("it starts as a chat does, but is cut short or wrongly quoted")
    if not isinstance(value, list):
        return None
    if not value or not all(map(_is_message, value)):
        raise ValueError(_FORM)
    return value


def _is_message(value: object) -> bool:
    return isinstance(value, dict) and ("role" in value or value.keys() >= {"from", "value"})


def _role_and_text(given: Row) -> Row:
    role, content = given.get("role"), given.get("content")
    if role is None:
        role, content = _SPEAKERS.get(str(given.get("from")).strip().lower()), given.get("value")
        if role is None:
            raise ValueError(f"the speaker {given.get('from')!r} is none of {', '.join(_SPEAKERS)}")
    content = text_of(content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise ValueError(_FORM)
    return {"role": role, "content": content}


def _whole(given: Row, padded: bool) -> Row:
    who, what = ("from", "value") if given.get("role") is None else ("role", "content")
    speaker, content = str(given.get(who)).strip().lower(), given.get(what)
    more = {name: value for name, value in given.items() if name not in (who, what) and value not in (None, "", [])}
    if calls := read_calls(more.pop("tool_calls", []), padded):
        more["tool_calls"] = calls
    if _SPEAKERS.get(speaker) == "tool" and not isinstance(text_of(content), str | None):
        content = as_json(content)
    message = _role_and_text({who: given.get(who), what: "" if content is None and more else content})
    message |= {"role": _SPEAKERS.get(speaker, message["role"])} | more
    return message | sharegpt_calls(message["content"]) if speaker == "function_call" else message
