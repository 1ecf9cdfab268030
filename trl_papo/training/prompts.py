"""Lays out and checks a data set's prompts before any weights load."""

import json
from collections.abc import Callable, Collection, Sequence
from functools import partial

from datasets import Dataset, Image, IterableDataset, List
from transformers import PreTrainedTokenizerBase

from trl_papo.data.chats import TEMPLATE_COLUMNS
from trl_papo.data.digests import training_digests
from trl_papo.data.images import IMAGE_COLUMNS, warn_of_unseen_pictures, with_text_prompt
from trl_papo.data.record import Record, Row
from trl_papo.data.splits import Split
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.prompts import for_tokenizer
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.models.vision.marks import has_mark
from trl_papo.sampling.sampler import check_prompt_length
from trl_papo.tasks import Task
from trl_papo.tasks.own_prompts import OwnPrompts

_REWARD_ARGUMENTS = {"prompts", "completions"}
_TEMPLATE_TOKENS = 1024  # more than a chat template adds


def _is_message(turn: object) -> bool:
    if not (isinstance(turn, dict) and isinstance(turn.get("role"), str)):
        return False
    return isinstance(turn.get("content"), str) or (turn.get("content") is None and turn["role"] == "assistant")


def _is_prompt(prompt: object, conversational: bool) -> bool:
    if not conversational:
        return isinstance(prompt, str)
    return isinstance(prompt, list) and bool(prompt) and all(map(_is_message, prompt))


def _is_simple(row: Row) -> bool:
    """Say whether a row gives the template only roles and texts, and has no mark for a picture."""
    turns = [] if isinstance(row["prompt"], str) else row["prompt"]
    fields = {name for turn in turns for name, value in turn.items() if value is not None}
    return fields <= {"role", "content"} and not any(map(row.get, TEMPLATE_COLUMNS)) and not has_mark(row["prompt"])


def give_pictures(task: Task, family: Family) -> None:
    """Have the task keep its rows' pictures if the model takes them, and otherwise warn of any that it reads."""
    task.keeps_images = family.takes_images
    watch_pictures(task)


def watch_pictures(task: Task) -> None:
    """Have a task that drops its rows' pictures warn of them whenever it reads its data."""
    read = task.records

    def watched(split: Split) -> list[Record]:
        warn_of_unseen_pictures(records := read(split))
        return records

    if not (task.keeps_images or isinstance(task, OwnPrompts)):  # whose rows keep their pictures, and are refused
        vars(task)["records"] = watched


def prompt_table(rows: list[Row]) -> Dataset:
    """Make a table that gives tools and their calls back as they are.

    Arrow would add keys to them, reorder those, make 1 a 1.0, and refuse an argument that changes its type. The `Json`
    feature of `datasets` reads 0.3 as 0.30000000000000004. So such columns are stored as text, and parsed when read.
    """
    spelled = {name for name in TEMPLATE_COLUMNS if any(isinstance(row.get(name), dict | list) for row in rows)}
    chats = (row["prompt"] for row in rows if isinstance(row["prompt"], list))
    if any(isinstance(turn, dict) and turn.keys() != {"role", "content"} for chat in chats for turn in chat):
        spelled.add("prompt")
    table = Dataset.from_list(
        [row | {name: json.dumps(row.get(name), default=str) for name in spelled} for row in rows]
    )
    return table.with_transform(partial(_parsed, spelled)) if spelled else table


def _parsed(spelled: Collection[str], batch: Row) -> Row:
    return {name: list(map(json.loads, cells)) if name in spelled else cells for name, cells in batch.items()}


def undecoded(dataset: Dataset | IterableDataset) -> Dataset | IterableDataset:
    """`datasets` would open each image itself, and not say in which row one is broken."""
    for name, feature in (dataset.features or {}).items():
        if isinstance(getattr(feature, "feature", feature), Image):
            dataset = dataset.cast_column(
                name, Image(decode=False) if isinstance(feature, Image) else List(Image(decode=False))
            )
    return dataset


def check_prompts(
    dataset: Dataset | IterableDataset,
    name: str,
    tokenize: Callable[[Sequence[Row]], list[list[int]]],
    family: Family,
    canvas: int,
    images: ImagePrompts,
    tokenize_all: bool = False,
) -> None:
    """Refuse what a run would stumble on later. Of a stream, only the first row is read."""
    if not isinstance(dataset, Dataset | IterableDataset):
        raise PapoError(f"{name} must be a Dataset or an IterableDataset, not {type(dataset).__name__}.")
    sized = isinstance(dataset, Dataset)
    number, roles_seen = 0, set()
    for batch in undecoded(dataset).iter(batch_size=100 if sized else 1):
        if "prompt" not in batch:
            raise PapoError(f"{name} has no 'prompt' column; it has {sorted(batch)}.")
        if taken := sorted(_REWARD_ARGUMENTS.intersection(batch)):
            raise PapoError(f"{name} has a column {taken[0]!r}, and rewards get an argument of that name; rename it.")
        if not number:
            conversational = isinstance(batch["prompt"][0], list)
        for place in range(len(batch["prompt"])):
            number += 1
            row = {key: batch[key][place] for key in ("prompt", *IMAGE_COLUMNS, *TEMPLATE_COLUMNS) if key in batch}
            try:
                taken_by_image = images.checked_length(row)
                if not _is_prompt(prompt := (row := with_text_prompt(row))["prompt"], conversational):
                    raise PapoError("prompts must all be text, or all lists of text messages.")
                roles = tuple(turn["role"] for turn in prompt) if conversational else ()  # a template may refuse some
                # No tokenizer makes more tokens than bytes, so most prompts are seen to fit without being tokenized.
                room = (family.max_length or float("inf")) - canvas - _TEMPLATE_TOKENS - taken_by_image
                fits = prompt and len(repr(prompt).encode(errors="replace")) <= room
                if fits and roles in roles_seen and _is_simple(row) and not tokenize_all:
                    continue
                roles_seen.add(roles)
                length = images.checked_length(row, *tokenize([row]))
            except PapoError as error:
                raise PapoError(f"Row {number} of {name}: {error}") from error
            check_prompt_length(length, family, canvas, f"The prompt in row {number} of {name}")
        if not sized:
            break
    if not number:
        raise PapoError(f"{name} is empty.")


def dataset_digests(dataset: Dataset | IterableDataset) -> dict[str, str | None]:
    """Digest the training rows. A stream can be read only once, so its digests are None."""
    if not isinstance(dataset, Dataset):
        return dict.fromkeys(training_digests([]))
    batches = undecoded(dataset).iter(batch_size=100)
    rows = (dict(zip(batch, cells, strict=True)) for batch in batches for cells in zip(*batch.values(), strict=True))
    return training_digests(rows)


def problem_digests(task: Task, tokenizer: PreTrainedTokenizerBase) -> dict[str, str | None]:
    """Digest what the model reads of a task's training rows, as a run on them does."""
    rows = [
        {"prompt": for_tokenizer(task.prompt(row), tokenizer)} | {key: row[key] for key in IMAGE_COLUMNS if key in row}
        for row in task.rows("train")
    ]
    digests = dataset_digests(prompt_table(rows))
    return {name: digests[name] for name in ("training_prompts", "training_pictures")}
