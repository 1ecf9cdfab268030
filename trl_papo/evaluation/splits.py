"""The rows that an evaluation decodes, with their prompts tokenized and checked."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

from transformers import PreTrainedTokenizerBase

from trl_papo.data.digests import by_content
from trl_papo.errors import PapoError
from trl_papo.evaluation.recall import Recalled
from trl_papo.runs.results import Digest
from trl_papo.tasks import Row, Task, TaskOptions, get_task
from trl_papo.tasks.chat_columns import BareOptions
from trl_papo.tasks.mixture import Mixture
from trl_papo.tasks.sources import is_one_split
from trl_papo.training.prompts import problem_digests, watch_pictures

_ONE_CHECKPOINT = "or name one checkpoint's folder as the model"


class NothingHeldOut(PapoError):
    """The run has neither validation rows nor a test set."""


@dataclass(frozen=True)
class Examples:
    split: str
    rows: list[Row]
    prompt_ids: list[list[int]]  # of their text

    def repeated(self, count: int) -> "Examples":
        """Give each row `count` times in a row, once for each of its samples."""
        places = [place for place in range(len(self.rows)) for _ in range(count)]
        return Examples(self.split, [self.rows[each] for each in places], [self.prompt_ids[each] for each in places])

    def digest(self) -> Digest:
        """Digest the rows with their pictures, and their prompts as the model reads them."""

        def of(rows: list[Row]) -> str:
            return hashlib.sha256(json.dumps([rows, self.prompt_ids], default=str).encode()).hexdigest()

        return Digest(of(list(map(by_content, self.rows))), lambda stored: stored == of(self.rows))


def task_for(options: TaskOptions, rewards: Iterable[object] = ()) -> Task:
    """Return the task that the settings name, or else the user's own prompts under those rewards."""
    return get_task(options) if options.task else Mixture(options, rewards)


def _optional_validation(task: Task) -> list[Row]:
    try:
        return task.rows("validation")
    except PapoError as error:
        warnings.warn(f"There are no validation rows, so only the test rows are scored: {error}", stacklevel=1)
        return []


@dataclass(frozen=True)
class Splits:
    """Finds an evaluation's rows. None that the run is known to have trained on passes for held out."""

    task: Task
    recalled: Recalled
    tokenizer: PreTrainedTokenizerBase

    def _task(self, options: TaskOptions) -> Task:
        task = task_for(options, self.task.named if isinstance(self.task, Mixture) else ())
        task.keeps_images = self.task.keeps_images
        watch_pictures(task)
        return task

    def test(self) -> list[Row]:
        """Empty where the run's data has no test set."""
        task, options, trained = self.task, self.task.options, self.recalled.trained_on
        if trained is None or not (self.recalled.names_data or (options.dataset_name or task.test_source) is None):
            return self._named_test()
        if is_one_split(options) and not options.dataset_test_split:
            return []
        try:
            return task.rows("test")
        except PapoError as error:
            warnings.warn(
                f"There are no test rows, so the rows that training held out are scored: {error}", stacklevel=1
            )
            return []

    def _named_test(self) -> list[Row]:
        options, trained = self.task.options, self.recalled.trained_on
        if trained is None or options.dataset_name is None:
            return self.task.rows("test")
        if is_one_split(options) and not options.dataset_test_split:
            with suppress(PapoError):
                if self._is_as_trained(replace(trained, dataset_name=options.dataset_name)):
                    warnings.warn(
                        f"The run trained on most rows of {options.dataset_name}, so this is no held-out score. Leave "
                        "dataset_name unset to score only the others.",
                        stacklevel=1,
                    )
        if trained.dataset_columns and options.dataset_columns is None:
            with suppress(PapoError):  # a test file is often laid out as the training file is, but need not be
                return self._task(replace(options, dataset_columns=trained.dataset_columns)).rows("test")
        return self.task.rows("test")

    def _is_as_trained(self, options: TaskOptions) -> bool:
        stored, digests = self.recalled.memory.settings, problem_digests(self._task(options), self.tokenizer)
        return "training_prompts" in stored and all(stored.get(name, own) == own for name, own in digests.items())

    def _held_out(self, trained: TaskOptions) -> list[Row]:
        way_out = "Name other rows with dataset_name, or a copy of the old ones with validation_dataset_name."
        if trained.dataset_name and self.recalled.memory.settings.get("training_prompts"):
            try:
                if not (unchanged := self._is_as_trained(trained)):  # a stored run read only roles and texts
                    unchanged = self._is_as_trained(trained := BareOptions.of(trained))
            except PapoError as error:
                raise PapoError(f"The run's data cannot be read: {error} {way_out}") from error
            if not unchanged:
                raise PapoError(
                    f"{trained.dataset_name} no longer gives the prompts and pictures that the run trained on, so the "
                    f"rows that it held out are not known. {way_out}"
                )
        if isinstance(self.task, Mixture):
            return self.task.held_out_of(trained)
        return self._task(trained).rows("validation")

    def _named_validation(self, name: str) -> list[Row]:
        if (trained := self.recalled.trained_on) is not None and self.recalled.memory.settings.get("training_prompts"):
            with suppress(PapoError):  # the run's own data, moved
                return self._held_out(replace(trained, dataset_name=name))
        options = replace(self.task.options, dataset_name=name)
        if borrowed := getattr(self.task, "validation_task", None):  # the settings describe another task's columns
            options = TaskOptions(task=borrowed, dataset_name=name, validation_size=options.validation_size)
        whole = is_one_split(options) and (options.validation_size is None or "validation_size" in self.recalled.taken)
        if self.recalled.names_data:  # the run's slices were of other data
            options = replace(options, dataset_train_split=None, dataset_test_split=None)
        return self._task(options).rows("test" if whole else "validation")

    def validation(self, name: str | None, test: list[Row], is_needed: bool) -> list[Row]:
        """Find the rows on which a checkpoint is chosen. None is a test row, and if not needed there may be none."""
        task = self.task
        if name is not None:
            rows = self._named_validation(name)
        elif (trained := self.recalled.trained_on) is not None:
            rows = self._held_out(trained)
        elif is_one_split(task.options) and not hasattr(task, "validation_task"):
            if not is_needed:
                return []
            raise PapoError(
                f"dataset_name={task.options.dataset_name!r} is the test set as a whole, so it cannot also choose "
                f"among the run's checkpoints. Set validation_dataset_name, {_ONE_CHECKPOINT}."
            )
        else:
            rows = task.rows("validation") if is_needed else _optional_validation(task)
        if not rows and not test:
            raise NothingHeldOut(
                "The run held out no rows, and has no test set. Name the rows to score with dataset_name."
            )
        tested = set(map(repr, test))
        if not (kept := [row for row in rows if repr(row) not in tested]) and is_needed:
            cause = "Every validation row is also a test row" if rows else "There are no validation rows"
            raise PapoError(
                f"{cause}, so no checkpoint can be chosen. Set validation_dataset_name or validation_size, "
                f"{_ONE_CHECKPOINT}."
            )
        if len(kept) < len(rows):
            warnings.warn(
                f"{len(rows) - len(kept)} validation rows are also test rows, and are left out.", stacklevel=2
            )
        return kept
