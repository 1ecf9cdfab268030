"""The columns that stand beside a chat: its system prompt, its tools, and its chat template's settings."""

from dataclasses import asdict

from trl_papo.data import Record, find_column
from trl_papo.data.cells import as_text, is_blank, read_cell
from trl_papo.data.chats import TEMPLATE_COLUMNS, Messages
from trl_papo.data.record import Row
from trl_papo.data.tool_calls import nested
from trl_papo.tasks.options import TaskOptions


class BareOptions(TaskOptions):
    """These settings read only a chat's roles and texts, and no column beside it, as stored runs have done."""

    @classmethod
    def of(cls, options: TaskOptions) -> "BareOptions":
        return cls(**asdict(options))


def system_column(record: Record) -> str | None:
    """Find the name under which the record has a system prompt, if it has one."""
    names = (find_column(record.values, alias) for alias in ("system", "system_prompt"))
    return next((name for name in names if name and not is_blank(record.values[name])), None)


def with_system(messages: Messages, record: Record, options: TaskOptions) -> Messages:
    """Lead the chat with the record's system prompt, unless it has one or `prompt_template` has placed that text."""
    name = system_column(record)
    if name is None or messages[0]["role"] == "system" or is_in_template(name, options):
        return messages
    return [{"role": "system", "content": read_cell(record, as_text, name)}, *messages]


def has_other_system(messages: Messages, record: Record, options: TaskOptions) -> bool:
    """Say whether `system_prompt`, or a system message, stands in the place of the record's system prompt."""
    name = system_column(record)
    if name is None or messages[0]["role"] != "system" or is_in_template(name, options):
        return False
    return messages[0]["content"].split() != str(record.values[name]).split()


def is_in_template(column: str, options: TaskOptions) -> bool:
    return f"{{{column}}}".casefold() in (options.prompt_template or "").casefold()


def template_columns(record: Record) -> Row:
    """Give the record's `tools` and `chat_template_kwargs` under those names. Their JSON may still be text."""
    names = {ours: find_column(record.values, ours) for ours in TEMPLATE_COLUMNS}
    cells = {ours: record.values[theirs] for ours, theirs in names.items() if theirs}
    return {name: nested(cell) if isinstance(cell, str) and "array(" in cell else cell for name, cell in cells.items()}
