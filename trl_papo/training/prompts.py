"""Checks a data set's prompts before any weights load."""

from collections.abc import Callable

from datasets import Dataset, Image, IterableDataset, List
from transformers import PreTrainedTokenizerBase

from trl_papo.data.digests import training_digests
from trl_papo.data.images import IMAGE_COLUMNS, with_text_prompt
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.prompts import Prompt, for_tokenizer
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.sampling.sampler import check_prompt_length
from trl_papo.tasks import Task

_REWARD_ARGUMENTS = {"prompts", "completions"}
_TEMPLATE_TOKENS = 1024  # more than a chat template adds


def _is_prompt(prompt: object, conversational: bool) -> bool:
    if not conversational:
        return isinstance(prompt, str)
    return (
        isinstance(prompt, list)
        and bool(prompt)
        and all(
            isinstance(turn, dict) and isinstance(turn.get("content"), str) and isinstance(turn.get("role"), str)
            for turn in prompt
        )
    )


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
    tokenize: Callable[[list[Prompt]], list[list[int]]],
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
            row = {column: batch[column][place] for column in ("prompt", *IMAGE_COLUMNS) if column in batch}
            try:
                taken_by_image = images.checked_length(row)
            except PapoError as error:
                raise PapoError(f"Row {number} of {name}: {error}") from error
            prompt = with_text_prompt(row)["prompt"]
            if not _is_prompt(prompt, conversational):
                raise PapoError(f"Row {number} of {name}: prompts must all be text, or all lists of text messages.")
            spelled = repr(prompt).encode(errors="replace")
            roles = tuple(turn.get("role") for turn in prompt) if conversational else ()  # a template may refuse some
            # No tokenizer makes more tokens than bytes, so most prompts are seen to fit without being tokenized.
            room = (family.max_length or float("inf")) - canvas - _TEMPLATE_TOKENS - taken_by_image
            if roles not in roles_seen or not prompt or len(spelled) > room or tokenize_all:
                roles_seen.add(roles)
                try:
                    (ids,) = tokenize([prompt])
                except PapoError as error:
                    raise PapoError(f"Row {number} of {name}: {error}") from error
                check_prompt_length(taken_by_image + len(ids), family, canvas, f"The prompt in row {number} of {name}")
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
    digests = dataset_digests(Dataset.from_list(rows))
    return {name: digests[name] for name in ("training_prompts", "training_pictures")}
