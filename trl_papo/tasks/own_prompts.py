"""Rows for training on a user's own prompts, with no built-in task."""

import json
from collections.abc import Callable
from functools import partial

from trl_papo.data import Record
from trl_papo.data.cells import as_text, column_name, read_all, read_cell
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, hold_out, problem_key
from trl_papo.errors import PapoError
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.prompts import Messages, as_messages, fill_template
from trl_papo.tasks.sources import is_mendable, load_records


def text_or_messages(value: object) -> str | Messages:
    """A cell as text or as a chat. A CSV cell holds a chat as JSON."""
    if isinstance(value, str) and value.lstrip().startswith("[") and '"role"' in value:
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            return as_text(value)
    if not isinstance(value, list):
        return as_text(value)
    keys = ("role", "content")
    if not value or not all(isinstance(m, dict) and all(isinstance(m.get(key), str) for key in keys) for m in value):
        raise ValueError("it must be text, or a list of messages that each have a 'role' and a 'content' of text")
    return [{key: message[key] for key in keys} for message in value]


def read_prompt(record: Record, options: TaskOptions) -> str | Messages:
    """The record's `prompt`, or `prompt_template` filled from it. A system prompt makes text a chat."""
    if not options.prompt_template:
        prompt = read_cell(record, text_or_messages, "prompt")
    try:
        if options.prompt_template:
            prompt = fill_template(options.prompt_template, record.values)
        return as_messages(prompt, options.system_prompt) if options.system_prompt else prompt
    except PapoError as error:
        raise PapoError(f"{record.where}: {error}") from error


def require_one_kind(records: list[Record], rows: list[Row], column: str) -> None:
    """Refuse a column that no table can hold, such as text in one row and a list in another."""
    first: tuple[str, str] | None = None
    for record, row in zip(records, rows, strict=True):
        if (value := row.get(column)) is None:
            continue
        kind = {str: "text", int: "a number", float: "a number"}.get(type(value), f"a {type(value).__name__}")
        first = first or (kind, record.where)
        if kind != first[0]:
            raise PapoError(
                f"{record.where}: {column!r} is {kind}, but it is {first[0]} in {first[1]}; use one form in every row."
            )


def prompt_rows(options: TaskOptions, split: Split) -> list[Row]:
    """Each row has a `prompt` of text or messages. Its other columns pass through, for the rewards."""
    return keyed_prompt_rows(options, split, lambda row: problem_key(row["prompt"]))


def keyed_prompt_rows(options: TaskOptions, split: Split, key: Callable[[Row], object]) -> list[Row]:
    records = load_records(options, split)
    prompts = read_all(records, partial(read_prompt, options=options), split == "test" or is_mendable(options))
    records, rows = [records[index] for index in prompts], []
    for record, prompt in zip(records, prompts.values(), strict=True):
        replaced = "prompt" if options.prompt_template else column_name(record, "prompt")
        rows.append({name: value for name, value in record.values.items() if name != replaced} | {"prompt": prompt})
    columns = dict.fromkeys(name for row in rows for name in row)
    for column in columns:
        require_one_kind(records, rows, column)
    rows = [columns | row for row in rows]  # a table takes its columns from the first row
    if split == "test":
        return rows
    train, validation = hold_out(rows, options.validation_size, key)
    return train if split == "train" else validation
