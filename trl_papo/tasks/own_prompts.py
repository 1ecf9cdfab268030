"""Rows for training on a user's own prompts, with no built-in task."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from trl_papo.data import Record, find_column
from trl_papo.data.cells import as_text, column_name, has_column, read_cell
from trl_papo.data.chats import CHAT_COLUMNS, TEMPLATE_COLUMNS, Messages, as_chat, whole_chat
from trl_papo.data.faults import read_all
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, hold_out, row_key
from trl_papo.data.tool_calls import as_json
from trl_papo.errors import PapoError
from trl_papo.grading.replies import marked_answer
from trl_papo.tasks.base import Grade, Reward, Task, images_of
from trl_papo.tasks.chat_columns import BareOptions, has_other_system, template_columns, with_system
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.prompts import as_messages, fill_template, shaped
from trl_papo.tasks.sources import load_records, tolerance

logger = logging.getLogger(__name__)


def text_or_messages(value: object) -> str | Messages:
    return as_chat(value) or as_text(value)


def read_prompt(record: Record, options: TaskOptions) -> str | Messages:
    """Read the record's `prompt`, or its conversation without the last reply, or fill `prompt_template` from it."""
    if options.prompt_template:
        with _naming(record):
            filled = fill_template(options.prompt_template, record.values)
        return in_its_form(filled, record, options)

    def read(value: object) -> str | Messages:
        chat = as_chat(value) if isinstance(options, BareOptions) else whole_chat(value)
        if chat is None or has_column(record, "prompt") or chat[-1]["role"] != "assistant":
            return chat or as_text(value)
        if len(chat) == 1:
            raise ValueError("it has only the assistant's reply, and nothing to reply to")
        return chat[:-1]

    return in_its_form(read_cell(record, read, "prompt", *CHAT_COLUMNS), record, options)


def in_its_form(prompt: str | Messages, record: Record, options: TaskOptions) -> str | Messages:
    """Give a record's prompt as a chat or as plain text, as the settings ask. A chat gets its system column."""
    is_chat = options.as_chat or not isinstance(prompt, str)
    if is_chat and not options.system_prompt and not isinstance(options, BareOptions):
        prompt = with_system(as_messages(prompt, None), record, options)
    with _naming(record):
        return shaped(prompt, options)


@contextmanager
def _naming(record: Record) -> Iterator[None]:
    try:
        yield
    except PapoError as error:
        raise PapoError(f"{record.where}: {error}") from error


def require_one_kind(records: list[Record], rows: list[Row], column: str, nested: bool = True) -> None:
    """Refuse a column that no table can hold, such as text in one row and a list in another.

    With `nested`, each key of a mapping must keep to one kind too, and so must all the items of a list, at any depth.
    """
    kinds = {str: "text", int: "a number", float: "a number", tuple: "a list"}
    first: dict[tuple[str | None, ...], tuple[str, str]] = {}

    def visit(value: object, path: tuple[str | None, ...], where: str) -> None:  # None stands for any item of a list
        if value is None:
            return
        kind = kinds.get(type(value)) or f"a {type(value).__name__}"
        expected, seen = first.setdefault(path, (kind, where))
        if kind != expected:
            name = column + "".join("[]" if step is None else f".{step}" for step in path)
            other = f"it is {expected} in {seen}" if seen != where else f"also {expected} in that row"
            raise PapoError(f"{where}: {name!r} is {kind}, but {other}; use one form in every row.")
        if nested and isinstance(value, dict):
            for key, item in value.items():
                visit(item, (*path, key), where)
        elif nested and isinstance(value, list | tuple):
            for item in value:
                visit(item, (*path, None), where)

    for record, row in zip(records, rows, strict=True):
        visit(row.get(column), (), record.where)


def prompt_rows(options: TaskOptions, split: Split) -> list[Row]:
    """Each row has a `prompt` of text or messages. Its other columns pass through, for the rewards."""
    return keyed_prompt_rows(options, split, row_key)


def keyed_prompt_rows(options: TaskOptions, split: Split, key: Callable[[Row], object]) -> list[Row]:
    rows = rows_with_prompts(load_records(options, split), options, split)
    if split == "test":
        return rows
    train, validation = hold_out(rows, options.validation_size, key)
    return train if split == "train" else validation


def rows_with_prompts(records: list[Record], options: TaskOptions, split: Split) -> list[Row]:
    """Give each readable record as a row with its `prompt`, its pictures and all its other columns."""
    prompts = read_all(records, partial(read_prompt, options=options), tolerance(options, split))
    records, rows, unused = [records[index] for index in prompts], [], []
    for record, prompt in zip(records, prompts.values(), strict=True):
        own = not options.prompt_template and has_column(record, "prompt")
        replaced = column_name(record, "prompt") if own else "prompt"
        images = images_of(record)
        moved = [replaced, *(find_column(record.values, name) for name in images)]
        row = {name: value for name, value in record.values.items() if name not in moved} | images
        if not isinstance(prompt, str) and not isinstance(options, BareOptions):
            row |= template_columns(record)
            unused += [record.where] * has_other_system(prompt, record, options)
        rows.append(row | {"prompt": prompt})
    if unused:
        logger.warning(
            "%d rows have a system column that the model does not read, since system_prompt or a system message takes "
            "its place (first in %s).",
            *(len(unused), unused[0]),
        )
    columns = dict.fromkeys(name for row in rows for name in row)
    for column in columns:
        _fit_table(records, rows, column, split)
    return [columns | row for row in rows]  # a table takes its columns from the first row


def _fit_table(records: list[Record], rows: list[Row], column: str, split: Split) -> None:
    """Refuse a column that no table can hold. Tools take arguments of any kind, so those are kept as JSON."""
    is_json = column in ("prompt", *TEMPLATE_COLUMNS)
    try:
        require_one_kind(records, rows, column, nested=split != "test" and not is_json)  # test rows go in no table
    except PapoError:
        if not find_column([column], *CHAT_COLUMNS, *TEMPLATE_COLUMNS):
            raise
        for row in rows:
            if isinstance(row.get(column), list | dict):
                row[column] = as_json(row[column])


class OwnPrompts(Task):
    """Prompts that only rewards judge, in the form that `eval` and `score` take a task."""

    name, prefill = "rewards", ""

    def rows(self, split: Split) -> list[Row]:
        return prompt_rows(self.options, split)

    def held_out_of(self, trained: TaskOptions) -> list[Row]:
        """The validation rows of a run with those settings, in the wording of this task's."""
        records = load_records(trained, "train")
        prompts = read_all(records, partial(read_prompt, options=trained), tolerance(trained, "train"))
        _, held = hold_out(
            list(prompts),
            trained.validation_size,
            lambda index: row_key({"prompt": prompts[index]} | images_of(records[index])),
        )
        wording = BareOptions.of(self.options) if isinstance(trained, BareOptions) else self.options
        return rows_with_prompts([records[index] for index in held], wording, "test")

    def read_row(self, record: Record) -> Row:
        """Saved completions need no prompt."""
        if not has_column(record, "prompt", *CHAT_COLUMNS):
            return record.values
        return rows_with_prompts([record], self.options, "test")[0]

    def prompt(self, row: Row) -> str | Messages:
        return row.get("prompt", "")

    def rewards(self) -> list[Reward]:
        return []

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        return []

    def parse_answer(self, completion: str) -> str | None:
        return marked_answer(completion)
