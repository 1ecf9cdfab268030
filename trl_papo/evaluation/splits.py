"""The rows that an evaluation decodes, with their prompts tokenized and checked."""

import hashlib
import json
import warnings
from dataclasses import dataclass, replace

from trl_papo.data.hub import is_local
from trl_papo.errors import PapoError
from trl_papo.tasks import Row, Task, TaskOptions, get_task


@dataclass(frozen=True)
class Examples:
    split: str
    rows: list[Row]
    prompt_ids: list[list[int]]

    def digest(self) -> str:
        """Changes with the data, the wording, the chat template and the tokenizer."""
        return hashlib.sha256(json.dumps([self.rows, self.prompt_ids]).encode()).hexdigest()


def _named_validation_rows(task: Task, name: str) -> list[Row]:
    options = task.options
    if borrowed := getattr(task, "validation_task", None):  # the settings for data describe another task's columns
        options = TaskOptions(task=borrowed, validation_size=options.validation_size)
    whole = is_local(name) and options.validation_size is None
    return get_task(replace(options, dataset_name=name)).rows("test" if whole else "validation")


def validation_rows(task: Task, name: str | None, test: list[Row]) -> list[Row]:
    """The rows on which a checkpoint is chosen. None of them is a test row."""
    test_name = task.options.dataset_name
    if name is not None:
        rows = _named_validation_rows(task, name)
    elif test_name and is_local(test_name) and not hasattr(task, "validation_task"):
        raise PapoError(
            f"dataset_name={test_name!r} is the test set as a whole, so it cannot also choose among the run's "
            "checkpoints. Set validation_dataset_name, or name one checkpoint's folder as the model."
        )
    else:
        rows = task.rows("validation")
    tested = {json.dumps(row) for row in test}
    kept = [row for row in rows if json.dumps(row) not in tested]
    if not kept:
        cause = "Every validation row is also a test row" if rows else "There are no validation rows"
        raise PapoError(
            f"{cause}, so no checkpoint can be chosen. Set validation_dataset_name or validation_size, or name one "
            "checkpoint's folder as the model."
        )
    if len(kept) < len(rows):
        warnings.warn(f"{len(rows) - len(kept)} validation rows are also test rows, and are left out.", stacklevel=2)
    return kept
