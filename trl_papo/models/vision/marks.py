"""The text `<image>`, with which a user's message says where its picture goes."""

import re

from trl_papo.data.chats import Messages

PLACE = "\u2063picture\u2063"  # stands for a mark while the chat template writes the prompt
PICTURE = -1  # and among the prompt's ids, until the picture's tokens take its place

_MARK = "<image>"
_LEADING = re.compile(rf"\s*{_MARK}\s*")


def _users(chat: Messages) -> list[int]:
    return [at for at, each in enumerate(chat) if each.get("role") == "user" and isinstance(each.get("content"), str)]


def has_mark(prompt: str | Messages) -> bool:
    """Say whether the user's text has a mark. In a reply or a tool's result, `<image>` is only words."""
    return _MARK in prompt if isinstance(prompt, str) else any(_MARK in prompt[at]["content"] for at in _users(prompt))


def placed(prompt: str | Messages) -> tuple[str | Messages, bool]:
    """Give the prompt with `PLACE` for each mark, and say whether a mark came before the user's first word.

    Such a mark is taken out. Its picture goes before the whole prompt, which is where MMaDA was trained to find it.
    """
    if isinstance(prompt, str):
        leading = _LEADING.match(prompt)
        return prompt[leading.end() if leading else 0 :].replace(_MARK, PLACE), leading is not None
    chat, leads = list(prompt), False
    for number, at in enumerate(_users(chat)):
        text = chat[at]["content"]
        content, leads = (text.replace(_MARK, PLACE), leads) if number else placed(text)
        chat[at] = chat[at] | {"content": content}
    return chat, leads
