"""Prompt and completion pairs for masked supervised fine-tuning."""

from dataclasses import replace
from functools import cache, partial

from trl_papo.data import Record
from trl_papo.data.cells import as_text, has_column, read_cell
from trl_papo.data.chats import CHAT_COLUMNS, Messages
from trl_papo.data.faults import read_all
from trl_papo.data.images import IMAGE_COLUMNS
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.replacing import replaced
from trl_papo.tasks.base import Task, images_of
from trl_papo.tasks.chat_columns import BareOptions
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.own_prompts import read_prompt, require_one_kind, text_or_messages
from trl_papo.tasks.prompts import fill_template, laid_out, reply_format, shaped
from trl_papo.tasks.registry import get_task
from trl_papo.tasks.sources import load_records, tolerance

S1K = "simplescaling/s1K"

_S1K_TEMPLATE = "Solve this problem.\n\n{question}\n\n" + reply_format("the final answer")


def sft_examples(options: TaskOptions, keep_images: bool = False) -> list[Row]:
    """Give every training row as {"prompt": text or messages, "completion": text}. The default data set is s1K.

    A chat gives its last reply, and only its roles and texts: `sft` itself reads more. A task gives its own prompts,
    each with its worked solution.
    """
    if options.task is not None:
        task = get_task(replace(options, validation_size=0))
        task.keeps_images = keep_images
        return task_examples(task)[0]
    options = BareOptions.of(replace(options, dataset_name=options.dataset_name or S1K))
    records = load_records(options, "train")
    examples = read_all(records, partial(read_example, options=options), tolerance(options, "train"))
    for index, example in examples.items() if keep_images else ():
        example |= images_of(records[index])
    require_one_kind([records[index] for index in examples], list(examples.values()), "prompt")
    return list(examples.values())


def task_examples(task: Task) -> tuple[list[Row], list[Row]]:
    """Give a task's examples for training, and for validation those that `train` and `eval` take for unseen."""

    def example(record: Record) -> tuple[Row, bool]:
        reply, row = task.worked_reply(record), task.whole_row(record)
        images = {name: row[name] for name in IMAGE_COLUMNS if name in row}
        return {"prompt": task.prompt(row), "completion": reply} | images, task.problem(row) in held

    with replaced(task, records=cache(task.records)):  # the data is read once, for its rows and for their solutions
        held = set(map(task.problem, task.rows("validation")))
        examples = read_all(task.records("train"), example, tolerance(task.options, "train")).values()
    return [each for each, is_held in examples if not is_held], [each for each, is_held in examples if is_held]


def read_example(record: Record, options: TaskOptions) -> Row:
    """Read a record as one prompt and the text of its reply."""
    if has_column(record, "completion"):
        return {"prompt": read_prompt(record, options), "completion": read_cell(record, _completion, "completion")}
    if has_column(record, *CHAT_COLUMNS):
        if options.prompt_template:
            raise PapoError(f"{record.where}: prompt_template cannot reword a 'messages' column; leave it unset.")
        *prompt, reply = read_cell(record, _conversation, *CHAT_COLUMNS)
        return {"prompt": shaped(prompt, options), "completion": reply["content"]}
    if has_column(record, "thinking_trajectories"):
        question = read_cell(record, as_text, "question").strip()
        thinking = read_cell(record, _first_trajectory, "thinking_trajectories").strip()
        attempt = read_cell(record, as_text, "attempt").strip()
        text = fill_template(options.prompt_template or _S1K_TEMPLATE, record.values | {"question": question})
        return {
            "prompt": shaped(text, options, chat_by_default=True),
            "completion": laid_out(thinking, attempt),
        }
    raise PapoError(
        f"{record.where}: the columns are {list(record.values)[:20]}, but SFT needs prompt and completion, or "
        "messages, or ShareGPT's conversations, or s1K's question, thinking_trajectories and attempt. "
        "Name yours with dataset_columns, as in yours=completion."
    )


def _completion(value: object) -> str:
    reply = text_or_messages(value)
    if isinstance(reply, str):
        return reply
    if [message["role"] for message in reply] != ["assistant"]:
        raise ValueError("it must be text, or one message from the assistant")
    return reply[0]["content"]


def _conversation(value: object) -> Messages:
    messages = text_or_messages(value)
    if isinstance(messages, str) or len(messages) < 2 or messages[-1]["role"] != "assistant":
        raise ValueError("it must be a list of two or more messages that ends with the assistant's")
    return messages


def _first_trajectory(value: object) -> str:
    if isinstance(value, list) and not value:
        raise ValueError("it has no trajectory")
    return as_text(value[0] if isinstance(value, list) else value)
