"""Calls of tools, from the forms that files hold to the form that chat templates take."""

import json
import re
from typing import Any

from trl_papo.data.record import Row, structured

SPELLED = "value"  # under this name, a ShareGPT call keeps its own text

_CALLS = "'tool_calls' must be a list of calls that each have a 'name', alone or under 'function'"
_QUOTED_OR_ARRAY = re.compile(r"""("(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+')|array(?=\()|,\s*dtype=\w+""")


def nested(cell: object) -> object:
    """Read a cell as `structured` does, also where pandas has spelled its inner lists as NumPy arrays."""
    if isinstance(read := structured(cell), str) and "array(" in read and read.lstrip().startswith("["):
        plain = structured(_QUOTED_OR_ARRAY.sub(lambda match: match[1] or "", read))
        return plain if isinstance(plain, list) else cell
    return read


def read_calls(value: object, padded: bool) -> list[Row]:
    """Read a message's `tool_calls`. OpenAI's files spell the arguments as text, which a template would quote again.

    `padded` says that the chat has been in an Arrow table, which gives each call the arguments of all others, as nulls.
    """

    def read(call: object) -> Row:
        if not isinstance(call := structured(call), dict):
            raise ValueError(_CALLS)
        call = {key: item for key, item in call.items() if item is not None}
        if "function" in call:
            return call | {"function": read(call["function"])}
        if not isinstance(call.get("name"), str):
            raise ValueError(_CALLS)
        arguments = call.get("arguments") or {}
        return call | {"arguments": structured(without_nulls(arguments) if padded else arguments)}

    value = structured(value)
    return [read(call) for call in (value if isinstance(value, list) else [value])]


def sharegpt_calls(text: str) -> Row:
    """Give the fields of a ShareGPT `function_call` turn, which is JSON after any thought. Other text has none."""
    thought, closing, spelled = text.rpartition("</think>")
    try:
        calls = read_calls(spelled, padded=False)
    except ValueError:
        return {}
    calls = [call if "function" in call else {"type": "function", "function": call} for call in calls]
    return {"content": thought + closing, "tool_calls": calls, SPELLED: text} if calls else {}


def for_template(messages: list[Row], template: object) -> list[Row]:
    """Give each ShareGPT call as `tool_calls` if the chat template knows those, and otherwise as its own text."""

    def chosen(message: Row) -> Row:
        if SPELLED not in message or "tool_calls" not in message:
            return message
        if "tool_calls" in str(template):
            return {name: value for name, value in message.items() if name != SPELLED}
        kept = {name: value for name, value in message.items() if name not in (SPELLED, "tool_calls")}
        return kept | {"content": message[SPELLED]}

    return list(map(chosen, messages))


def as_json(value: object) -> str:
    """Spell a value as a chat template's `tojson` does."""
    return json.dumps(value, ensure_ascii=False, default=str)


def without_nulls(value: Any, but: tuple[str, ...] = ()) -> Any:
    """Drop, at any depth, the keys whose value is null, except those in `but`."""
    if isinstance(value, dict):
        return {key: without_nulls(item, but) for key, item in value.items() if item is not None or key in but}
    return [without_nulls(item, but) for item in value] if isinstance(value, list) else value
