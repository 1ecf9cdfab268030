"""Writes a chat as the model's template does, with its row's tools and arguments."""

import json
import warnings
from typing import Any

from jinja2 import TemplateError
from transformers import PreTrainedTokenizerBase

from trl_papo.data.chats import Messages
from trl_papo.data.record import Row, excerpt, structured
from trl_papo.data.tool_calls import for_template, read_calls, without_nulls
from trl_papo.errors import PapoError
from trl_papo.option import Settings


def template_arguments(row: Row, of_run: Settings | None, tokenizer: PreTrainedTokenizerBase) -> Settings:
    """Combine the run's arguments for the chat template with the row's own and its tools, which override them."""
    own = _cell(row.get("chat_template_kwargs")) or {}
    if not isinstance(own, dict):
        raise PapoError(f'chat_template_kwargs is {excerpt(own)}, and must be a mapping such as {{"name": false}}.')
    arguments = (of_run or {}) | without_nulls(own)
    if not (tools := _cell(row.get("tools"))):  # given an empty list, some templates announce tools
        return arguments
    listed = [structured(tool) for tool in (tools if isinstance(tools, list) else [tools])]
    if not all(isinstance(tool, dict) for tool in listed):
        warnings.warn("The column `tools` holds no JSON schemas, so the chat template is not given it.", stacklevel=1)
        return arguments
    if "tools" not in str(arguments.get("chat_template") or tokenizer.chat_template):
        warnings.warn("The rows have tools, and the model's chat template does not write any.", stacklevel=1)
    # A schema's default may be null. A null anywhere else shows that a table has filled the gaps.
    is_padded = without_nulls(listed, but=("default", "const")) != listed
    return arguments | {"tools": without_nulls(listed) if is_padded else listed}


def rendered(chat: Messages, tokenizer: PreTrainedTokenizerBase, arguments: Settings) -> str:
    """Give the template's text for the chat. It opens the next reply, unless the arguments say otherwise."""
    if not tokenizer.chat_template:
        raise PapoError("The prompts are conversations, but the tokenizer has no chat template; use plain text.")
    options = {"add_generation_prompt": True, **arguments, "tokenize": False}
    is_padded = any(message["role"] == "user" and "tool_calls" in message for message in chat)
    try:
        messages = for_template([_as_written(message, is_padded) for message in chat], tokenizer.chat_template)
        try:
            return tokenizer.apply_chat_template(messages, **options)
        except TypeError:  # DeepSeek's templates take a call's arguments only as text
            return tokenizer.apply_chat_template(_with_spelled_arguments(messages), **options)
    except (TemplateError, TypeError, ValueError) as error:
        raise PapoError(f"The model's chat template refuses these messages: {error}") from error


def _as_written(message: Row, is_padded: bool) -> Row:
    """Drop the nulls that a table adds. A turn with no text gets an empty one, or some templates would write None."""
    fields = {name: value for name, value in message.items() if value is not None}
    calls = read_calls(fields.pop("tool_calls", []), is_padded)
    return fields | {"content": fields.get("content", "")} | ({"tool_calls": calls} if calls else {})


def _with_spelled_arguments(value: Any, key: str = "") -> Any:
    if isinstance(value, list):
        return list(map(_with_spelled_arguments, value))
    if isinstance(value, dict) and key == "arguments":
        return json.dumps(value, ensure_ascii=False)
    return (
        {name: _with_spelled_arguments(item, name) for name, item in value.items()}
        if isinstance(value, dict)
        else value
    )


def _cell(value: object) -> object:
    return None if isinstance(value, str) and value.strip() in ("", "null") else structured(value)
