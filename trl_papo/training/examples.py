"""Turns the rows of `sft` into examples: for each trained reply, the ids that come before it, and its own."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

from transformers import PreTrainedTokenizerBase

from trl_papo.data.chats import Messages
from trl_papo.data.faults import Tolerance, attempt, readable
from trl_papo.data.record import structured
from trl_papo.data.tool_calls import for_template
from trl_papo.errors import PapoError
from trl_papo.models import Family, SpecialTokens
from trl_papo.models.chat_template import rendered, template_arguments
from trl_papo.models.prompts import encoded, known_to_model, tokenize_prompts
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.models.vision.marks import PICTURE, placed
from trl_papo.option import Settings
from trl_papo.tasks.lessons import Lesson
from trl_papo.training.replies import Reply, Write, find_reply, forced_opening
from trl_papo.training.sft import MaskedSFTConfig
from trl_papo.training.unwritten import Tally, unwritten_fields

_CONTEXT = 100  # characters of a prompt that are enough to decide how its reply's first word is tokenized
_GREETING = "a reply that comes before the user's first message"
_LEFT_OUT = (
    "These parts of the data are not trained on:",
    "`sft` trains on what the chat template writes. Move what matters into a field that it writes, and see the result "
    "with --dry_run.",
)
_UNLIKE = (
    "The chat template writes some prompts in one way before a given reply, and in another at inference:",
    "They are trained as it writes the whole chat. Check that the replies think if and only if chat_template_kwargs "
    "and the template ask for it.",
)


@dataclass(frozen=True)
class Example:
    prompt_ids: list[int]
    response_ids: list[int]


@dataclass
class _Taught:
    """A row's examples, and what was found while they were made."""

    examples: list[Example] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    unlike: list[str] = field(default_factory=list)


class ExampleMaker:
    """This makes one example for each trained reply, so that no reply sees a later turn.

    With `verbatim`, a response is the reply's text and a stop token, whatever the template would write for it.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        family: Family,
        special: SpecialTokens,
        args: MaskedSFTConfig,
        verbatim: bool = False,
    ) -> None:
        self.tokenizer, self.family, self.special, self.args, self.verbatim = tokenizer, family, special, args, verbatim
        self.images = ImagePrompts(family, tokenizer, args, args.device)

    def is_text(self, lesson: Lesson) -> bool:
        """Say whether the model reads the row as plain text."""
        return lesson.is_text or not self.tokenizer.chat_template

    def examples(self, lessons: Sequence[Lesson], tolerance: Tolerance = "none") -> list[list[Example]]:
        """Give each row's examples, and warn of all that is left out or cut. A row that is left out has none."""
        made: list[list[Example]] = [[] for _ in lessons]
        left_out, unlike = Tally(), Tally()
        for index, taught in readable((attempt(self._taught, each) for each in lessons), tolerance, len(lessons)):
            made[index] = taught.examples
            left_out.add(taught.left_out, lessons[index].where)
            unlike.add(taught.unlike, lessons[index].where)
        left_out.warn(*_LEFT_OUT, len(lessons))
        unlike.warn(*_UNLIKE, len(lessons))

        every = [example for examples in made for example in examples]
        if cut := sum(len(each.response_ids) > self._room(each.prompt_ids) for each in every):
            setting = "max_completion_length" if self.args.max_completion_length else "max_length"
            warnings.warn(f"{cut} of {len(every)} responses are too long for {setting}, and are cut.", stacklevel=1)
        for example in every:
            del example.response_ids[self._room(example.prompt_ids) :]
        return made

    @property
    def _limit(self) -> int:
        return min(self.args.max_length, self.family.max_length or self.args.max_length)

    def _room(self, prompt_ids: list[int]) -> int:
        return self.args.max_completion_length or self._limit - len(prompt_ids)

    def _taught(self, lesson: Lesson) -> _Taught:
        taught = _Taught(left_out=[f"the column {name!r}" for name in lesson.unread])
        try:
            make = self._as_text if self.is_text(lesson) else self._as_chat
            for place, prompt_ids, response_ids in make(lesson, taught):
                taught.examples.append(Example(self._with_picture(lesson, place, prompt_ids), response_ids))
        except PapoError as error:
            raise PapoError(f"{lesson.where}: {error}") from error
        if lesson.messages[-1]["role"] != "assistant":
            taught.left_out.append("the turns after the last reply")
        return taught

    def _with_picture(self, lesson: Lesson, place: int, ids: list[int]) -> list[int]:
        row = lesson.images if place > lesson.picture_turn else {}
        if (
            not 0
            < (length := self.images.checked_length(row, ids))
            <= self._limit - (self.args.max_completion_length or 1)
        ):
            raise PapoError(
                f"its prompt has {length} tokens, which leaves no room for a response within {self._limit} "
                "(max_length, or the model's limit). Shorten or drop it."
            )
        return self.images.before([row], [ids])[0]

    def _as_text(self, lesson: Lesson, taught: _Taught) -> Iterator[tuple[int, list[int], list[int]]]:
        chat = for_template(lesson.messages, None)
        taught.left_out += [f"the column {name!r}" for name in lesson.template_columns]
        taught.left_out += [
            _part(repr(name), each) for each in chat for name in each if name not in ("role", "content")
        ]
        for place in lesson.replies(self.args.completion_only_loss):
            if place and (chat[place]["content"].strip() or "tool_calls" not in chat[place]):
                prompt = "\n".join(message["content"] for message in chat[:place])
                (ids,) = tokenize_prompts([prompt], self.tokenizer, self.family, self.special)
                yield place, ids, [*self._ids(chat[place]["content"]), self.special.end_of_text]
            elif not place:
                taught.left_out.append(_GREETING)

    def _as_chat(self, lesson: Lesson, taught: _Taught) -> Iterator[tuple[int, list[int], list[int]]]:
        chat, arguments = for_template(lesson.messages, self.tokenizer.chat_template), self._arguments(lesson, taught)
        marked, leads = cast(tuple[Messages, bool], placed(chat)) if self.family.takes_images else (chat, False)

        def write(messages: Messages, opened: bool) -> str:
            return rendered(messages, self.tokenizer, arguments | {"add_generation_prompt": opened})

        seen = 0
        for place in lesson.replies(self.args.completion_only_loss):
            try:
                if not place:
                    raise PapoError("it has nothing to reply to.")
                (ids,) = tokenize_prompts([chat[:place]], self.tokenizer, self.family, self.special, arguments)
            except PapoError:
                if any(message["role"] == "user" for message in chat[:place]) or place == lesson.replies(None)[-1]:
                    raise
                taught.left_out.append(_GREETING)
                continue
            if self.verbatim:
                yield place, ids, [*self._ids(chat[place]["content"]), self.special.end_of_turn]
                continue
            cut = marked[: place + 1]
            lost = {at: unwritten_fields(cut, at, write) for at in range(seen, place + 1)}
            taught.left_out += [_part(name, chat[at]) for at, names in lost.items() for name in names]
            seen = place + 1
            if "'tool_calls'" in lost[place] and not chat[place]["content"].strip():
                continue  # it would teach the model to say nothing
            reply = find_reply(cut, write)
            if not reply.is_as_asked:
                taught.unlike.append(
                    f"a reply after {reply.prompt[-24:]!r}, where inference has {write(cut[:-1], True)[-24:]!r}"
                )
                ids = [PICTURE] * leads + encoded(reply.prompt, False, self.tokenizer, self.family, self.special)
            yield place, ids, self._response(reply, write)

    def _arguments(self, lesson: Lesson, taught: _Taught) -> Settings:
        """Give the template's arguments for a row, and note those of the row's own that it has no use for."""
        columns, template = dict(lesson.template_columns), str(self.tokenizer.chat_template)
        if "tools" not in template and columns.pop("tools", None):
            taught.left_out.append("the column 'tools'")
        arguments = template_arguments(columns, cast(Settings | None, self.args.chat_template_kwargs), self.tokenizer)
        if isinstance(own := structured(columns.get("chat_template_kwargs")), dict):
            idle = (name for name, value in own.items() if value is not None and name not in template)
            taught.left_out += [f"{name!r} of chat_template_kwargs" for name in idle]
        return arguments

    def _response(self, reply: Reply, write: Write) -> list[int]:
        """Give the reply's ids up to the token that ends its turn. What a template writes after that is not a reply."""
        ids = self._continued(reply.prompt, reply.text)
        for stops in ((self.special.end_of_turn,), self.special.stops):
            if ends := [place for place, token in enumerate(ids) if token in stops]:
                return ids[: ends[-1] + 1]
        return [
            *self._continued(reply.prompt, reply.text.removesuffix(forced_opening(write))),
            self.special.end_of_turn,
        ]

    def _continued(self, prompt: str, text: str) -> list[int]:
        """Tokenize text as it reads after the prompt. No token spans the border, since none can at inference."""
        before, joined = self._ids(prompt[-_CONTEXT:]), self._ids(prompt[-_CONTEXT:] + text)
        return joined[len(before) :] if joined[: len(before)] == before else self._ids(text)

    def _ids(self, text: str) -> list[int]:
        ids = self.tokenizer(text, add_special_tokens=False, verbose=False).input_ids
        return known_to_model([ids], self.tokenizer, self.family)[0]


def _part(name: str, message: dict[str, object]) -> str:
    return f"{name} of a message from {message['role']!r}"
