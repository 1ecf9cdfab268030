"""Turns a template and a row into a prompt."""

import difflib
import re
from collections.abc import Mapping

from trl_papo.data.chats import Messages
from trl_papo.data.tool_calls import for_template
from trl_papo.errors import PapoError
from trl_papo.tasks.options import TaskOptions

# A LaTeX command takes its arguments with it, so that \boxed{answer} never shows the model the answer column.
_BRACES = re.compile(r"(?:\\[A-Za-z]+|[_^])(?:\{\w*\})+|\{(\w[\w -]*)\}")


def laid_out(working: str, answer: str) -> str:
    """A reply in the layout that every reasoning task asks for."""
    return f"<reasoning>\n{working}\n</reasoning>\n<answer>\n{answer}\n</answer>"


def reply_format(answer: str) -> str:
    """The instruction that every reasoning task ends with. `answer` describes what goes in the answer tags."""
    layout = laid_out("your working, step by step", answer)
    return f"Lay out your reply exactly like this, with nothing after it:\n{layout}"


def fill_template(template: str, row: Mapping[str, object]) -> str:
    """Replace each {column} with its value, and leave all other braces as they are."""
    columns = {name.casefold(): value for name, value in row.items()}
    used = []

    def fill(match: re.Match[str]) -> str:
        name = (match[1] or "").casefold()
        if name in columns:
            if columns[name] is None:
                raise PapoError(f"prompt_template uses {match[0]}, which is empty in this row.")
            used.append(name)
            return str(row.get(match[1], columns[name]))
        if name and (near := difflib.get_close_matches(name, list(columns), n=1, cutoff=0.8)):
            raise PapoError(f"prompt_template has {match[0]}, which is not a column. Did you mean {{{near[0]}}}?")
        return match[0]

    text = _BRACES.sub(fill, template)
    if not used:
        known = ", ".join(f"{{{name}}}" for name in row)
        raise PapoError(f"prompt_template={template!r} would give every row the same prompt; use one of {known}.")
    return text


def as_messages(prompt: str | Messages, system_prompt: str | None) -> Messages:
    """The prompt as a chat, led by the system prompt if there is one."""
    messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
    if not system_prompt:
        return messages
    if messages[0]["role"] == "system":
        raise PapoError("system_prompt is set, but the prompt has a system message already; remove one of them.")
    return [{"role": "system", "content": system_prompt}, *messages]


def shaped(prompt: str | Messages, options: TaskOptions, chat_by_default: bool = False) -> str | Messages:
    """As a chat or as plain text, whichever the settings ask for."""
    if options.as_chat or options.system_prompt or (chat_by_default and options.as_chat is None):
        prompt = as_messages(prompt, options.system_prompt)
    if options.as_chat is False and not isinstance(prompt, str):
        return "\n".join(message["content"] for message in for_template(prompt, None))
    return prompt
