"""Finds a reply in the text that a chat template writes."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from os.path import commonprefix

from trl_papo.data.chats import Messages

Write = Callable[[Messages, bool], str]  # a chat's text, with or without the opening of a next reply

_END = "PapoEndOfTurn"  # no template changes these letters, even one that writes JSON
_TAG = re.compile(r"<[^<>\s]+>|\[/?[A-Z_]+\]")
_CLOSING = re.compile(r"</.*|\[/.*|<[^|]+\|>")  # </think>, [/THINK] and <channel|>
_HALF_A_TAG = re.compile(r"(<[^<>\s]*|\[/?[A-Z_]*)\Z")


@dataclass(frozen=True)
class Reply:
    """The template's text for a chat that ends with a reply, cut where the model takes over."""

    prompt: str
    text: str  # with all that the template writes after it
    is_as_asked: bool  # the prompt is the one that the model gets at inference


def find_reply(chat: Messages, write: Write) -> Reply:
    """Divide the text of a chat into its last message, which is the assistant's, and all that comes before.

    Most templates write the prompt of inference, and then the reply. Where one does not, its text of the whole chat
    stands, with one exception: tags that it writes only at inference are kept if the reply goes on from them.
    """
    asked, whole = write(chat[:-1], True), write(chat, False)
    if whole.startswith(asked):
        return Reply(asked, whole[len(asked) :], True)
    # Earlier turns may differ too, so the two texts are compared from the end of the last of those.
    marked = [*chat[:-2], chat[-2] | {"content": chat[-2]["content"] + _END}]
    opening, turn = (text.rpartition(_END)[2] for text in (write(marked, True), write([*marked, chat[-1]], False)))
    if not (asked.endswith(opening) and whole.endswith(turn)):
        opening, turn = asked, whole
    shared = commonprefix([opening, turn])
    shared = shared if shared == opening else _HALF_A_TAG.sub("", shared)
    added, text = opening[len(shared) :], turn[len(shared) :]
    prompt = whole[: len(whole) - len(text)] + (added if _goes_on_from(added, text) else "")
    return Reply(prompt, text, prompt == asked)


def _goes_on_from(added: str, reply: str) -> bool:
    """Say whether a reply can follow those tags: it repeats none, and closes a thought that they leave open."""
    tags = _TAG.findall(added)
    if not tags or any(tag in reply for tag in tags):
        return False
    name = re.sub(r"\W", "", tags[-1])
    closed = (re.sub(r"\W", "", tag) for tag in _TAG.findall(reply) if _CLOSING.fullmatch(tag))
    return bool(_CLOSING.fullmatch(tags[-1])) or name in closed


def forced_opening(write: Write) -> str:
    """Give what follows a reply's text, if the template opens another reply there whether or not it is asked to."""
    chat = [{"role": "user", "content": "?"}, {"role": "assistant", "content": _END}]
    whole = write(chat, False)
    return whole.rpartition(_END)[2] if write(chat[:1], False) == write(chat[:1], True) != "" and _END in whole else ""
