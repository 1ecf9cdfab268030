"""The rows that `sft` trains on, each as a whole chat."""

from dataclasses import dataclass, field, replace
from functools import partial

from trl_papo.data import Record, find_column
from trl_papo.data.cells import as_text, has_column, has_value, is_blank, read_cell
from trl_papo.data.chats import CHAT_COLUMNS, Messages, whole_chat
from trl_papo.data.faults import read_all
from trl_papo.data.images import IMAGE_COLUMNS, row_images, warn_of_unseen_pictures
from trl_papo.data.record import Row, structured
from trl_papo.data.splits import row_key
from trl_papo.errors import PapoError
from trl_papo.tasks.base import images_of
from trl_papo.tasks.chat_columns import has_other_system, is_in_template, system_column, template_columns
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.own_prompts import in_its_form, read_prompt, require_one_kind
from trl_papo.tasks.prompts import as_messages
from trl_papo.tasks.sft_data import S1K, read_example
from trl_papo.tasks.sources import load_records, tolerance


@dataclass(frozen=True)
class Lesson:
    """A lesson is one row of the data, whose replies are taught.

    Attributes:
        where: The row's place, for messages.
        messages: The whole chat. A prompt of plain text is one message from the user.
        is_text: Whether the model reads it as plain text, with no chat template.
        prompt_turns: How many of the messages the row gave as its `prompt`; 0 for a whole chat.
        images: The row's `image` or `images`, if the model takes them.
        picture_turn: The place of the message that brings them. Earlier replies do not see them.
        template_columns: The row's `tools` and `chat_template_kwargs`, where it has them.
        unread: The names of the row's other columns that have a value.
    """

    where: str
    messages: Messages
    is_text: bool
    prompt_turns: int = 0
    images: Row = field(default_factory=dict)
    picture_turn: int = 0
    template_columns: Row = field(default_factory=dict)
    unread: tuple[str, ...] = ()

    @classmethod
    def of(cls, example: Row, where: str) -> "Lesson":
        """Make the lesson of a `prompt` and its `completion`, each of which is text or messages."""
        prompt, reply = as_messages(example["prompt"], None), example["completion"]
        replies = [{"role": "assistant", "content": reply}] if isinstance(reply, str) else reply
        images = {name: example[name] for name in IMAGE_COLUMNS if name in example}
        return cls(where, prompt + replies, isinstance(example["prompt"], str), len(prompt), images)

    def replies(self, completion_only: bool | None) -> list[int]:
        """Give the places of the messages that are trained, under that value of `completion_only_loss`."""
        places = [place for place, message in enumerate(self.messages) if message["role"] == "assistant"]
        if completion_only and not self.prompt_turns:
            return places[-1:]
        return places if completion_only is False else [place for place in places if place >= self.prompt_turns]

    def as_row(self) -> Row:
        """Give all that decides the row's examples, as a `prompt`, a `completion` and other columns."""
        first = self.replies(None)[0]
        prompt, replies = self.messages[:first], self.messages[first:]
        is_bare = len(replies) == 1 and replies[0].keys() == {"role", "content"}
        row = {"prompt": prompt[0]["content"] if self.is_text and first == 1 else prompt}
        return row | {"completion": replies[0]["content"] if is_bare else replies} | self.images | self.template_columns

    def problem(self) -> object:
        """Return a value that is equal for chats that ask the same, so that none is both trained and validated on."""
        return row_key({"prompt": self.messages[: self.replies(None)[-1]]} | self.images)


def read_lessons(options: TaskOptions, keep_images: bool) -> list[Lesson]:
    """Read every training row of the data that the settings name. The default data set is s1K."""
    options = replace(options, dataset_name=options.dataset_name or S1K)
    records = load_records(options, "train")
    if not keep_images:
        warn_of_unseen_pictures(records)
    lessons = read_all(records, partial(_lesson, options=options, keep_images=keep_images), tolerance(options, "train"))
    kinds: list[Row] = [{"prompt": "" if lesson.is_text else []} for lesson in lessons.values()]
    require_one_kind([records[index] for index in lessons], kinds, "prompt")
    return list(lessons.values())


def _lesson(record: Record, options: TaskOptions, keep_images: bool) -> Lesson:
    images = images_of(record) if keep_images else {}
    chatty = replace(options, as_chat=options.as_chat or None)  # a chat becomes plain text only once it is cut
    chat_column = next((name for name in CHAT_COLUMNS if has_value(record, name)), None)
    if has_value(record, "completion") or (has_column(record, "completion") and not chat_column):
        example = {"prompt": read_prompt(record, chatty), "completion": read_cell(record, _completion, "completion")}
        lesson, read = Lesson.of(example, record.where), ["completion"]
        read += [] if options.prompt_template else [find_column(record.values, "prompt", *CHAT_COLUMNS) or ""]
    elif has_column(record, *CHAT_COLUMNS):
        if options.prompt_template:
            raise PapoError(f"{record.where}: prompt_template cannot reword a 'messages' column; leave it unset.")
        read = [chat_column] if chat_column else list(CHAT_COLUMNS)
        messages = in_its_form(read_cell(record, _conversation, *read), record, chatty)
        lesson = Lesson(record.where, as_messages(messages, None), is_text=False)
    else:
        return Lesson.of(read_example(record, options) | images, record.where)

    columns = {name: structured(cell) for name, cell in template_columns(record).items()}
    read += [*columns, *IMAGE_COLUMNS]
    if not lesson.is_text and not has_other_system(lesson.messages, record, options):
        read.append(system_column(record) or "")
    taken = {find_column(record.values, name) for name in read}
    unread = [name for name, value in record.values.items() if name not in taken and not _is_empty(value)]
    unread = [name for name in unread if not is_in_template(name, options)]
    return replace(
        lesson,
        is_text=lesson.is_text or options.as_chat is False,
        images=images,
        picture_turn=_picture_turn(record, lesson) if images else 0,
        template_columns={name: value for name, value in columns.items() if not _is_empty(value)},
        unread=tuple(unread),
    )


def _picture_turn(record: Record, lesson: Lesson) -> int:
    """Find the first message with an image part or an `<image>` mark. With neither, the picture comes first."""
    given = structured(record.values.get(find_column(record.values, *CHAT_COLUMNS) or ""))
    if lesson.prompt_turns or not isinstance(given, list):
        return 0
    added = len(lesson.messages) - len(given)  # a system prompt
    for place, message in enumerate(lesson.messages[added:]):
        if message["role"] == "user" and ("<image>" in message["content"] or row_images({"prompt": [given[place]]})):
            return place + added
    return 0


def _is_empty(value: object) -> bool:
    return is_blank(value) or value == "null" or (isinstance(value, list | dict) and not value)


def _completion(value: object) -> str | Messages:
    if (messages := whole_chat(value)) is None:
        return as_text(value)
    if all(message["role"] != "assistant" for message in messages):
        raise ValueError("it must be text, or messages with a reply from the assistant")
    return messages


def _conversation(value: object) -> Messages:
    messages = whole_chat(value) or []
    if all(message["role"] != "assistant" for message in messages[1:]):
        raise ValueError("it must be a list of messages in which the assistant replies")
    return messages
