"""What a task is: rows, a prompt, rewards and a grader."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from trl_papo.data import Record
from trl_papo.data.chats import CHAT_COLUMNS
from trl_papo.data.faults import read_all
from trl_papo.data.images import image_keys, record_images
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, hold_out, problem_key
from trl_papo.errors import PapoError
from trl_papo.tasks.carrying import read_carried
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.prompts import Messages, fill_template, shaped
from trl_papo.tasks.sources import GENERATED, Source, load_records, tolerance

Reward = Callable[..., Sequence[float | None]]


def images_of(record: Record) -> Row:
    return record_images(record, "prompt", *CHAT_COLUMNS)


@dataclass(frozen=True)
class Grade:
    """One completion's score, from 0 to 1, under each protocol."""

    paper: float
    verified: float


class Task(ABC):
    """A task says where its problems come from, how they are worded, and how a completion is rewarded and graded.

    A subclass must give `read_row`, `rewards`, `grade` and `parse_answer`.

    Attributes:
        name: What the task is called in results and messages.
        template: The default wording, in which `{column}` stands for a row's value.
        train_source: The training data, where the settings name none.
        test_source: The test data, where the settings name none.
        prefill: The text with which evaluation starts each reply. Saved completions do not include it.
        slow_rewards: Whether scoring is so costly that steps should be drawn once for a whole group.
        keeps_images: Whether rows keep their pictures. A command sets this where the model takes them.
    """

    name: str
    template: str
    train_source: Source | None = None
    test_source: Source | None = None
    prefill: str = "<reasoning>"
    slow_rewards: bool = False
    keeps_images: bool = False

    def __init__(self, options: TaskOptions | None = None) -> None:
        self.options = options or TaskOptions(task=self.name)

    @property
    def training_data(self) -> str:
        """This is the name of the data that training reads where the settings name none."""
        return self.train_source.name if self.train_source else GENERATED

    def rows(self, split: Split) -> list[Row]:
        """Return the checked rows of the split "train", "validation" or "test".

        A local file is the test set as a whole, and is divided for the other two.
        """
        if self.options.dataset_name == GENERATED:
            return self.generated_rows(split)
        if split == "test":
            return self._read(split)
        return self.training_part(self._training_rows, split)

    @cached_property
    def _training_rows(self) -> list[Row]:
        return self._read("train")

    def _read(self, split: Split) -> list[Row]:
        return list(read_all(self.records(split), self.whole_row, tolerance(self.options, split)).values())

    def whole_row(self, record: Record) -> Row:
        """Return what `read_row` makes of a record, with the record's pictures if the task keeps those."""
        return self.read_row(record) | (images_of(record) if self.keeps_images else {})

    def training_part(self, rows: Sequence[Row], split: Split) -> list[Row]:
        """Return the part of `rows` that is for training, or that is held out for validation."""
        train, validation = hold_out(rows, self.options.validation_size, self.problem)
        return [dict(row) for row in (train if split == "train" else validation)]

    def records(self, split: Split) -> list[Record]:
        """Return the raw records of the test set, or for the other two splits all the training records."""
        default = self.test_source if split == "test" else self.train_source
        name = self.options.dataset_name
        # A recipe that spells out the task's own training source still gets the task's own test set.
        if default and (name is None or name in [source.name for source in (default, self.train_source) if source]):
            return default.records(self.options, split)
        if name is None:
            raise PapoError(f"task={self.name!r} has no {split} data of its own; set dataset_name.")
        return load_records(self.options, split)

    def generated_rows(self, split: Split) -> list[Row]:
        """Make the rows of a split, for a task that can generate its own problems."""
        raise PapoError(f"dataset_name={GENERATED!r}: {self.name} has no generator; give a hub id or a file.")

    def prompt(self, row: Row) -> Messages | str:
        """Return what the model is asked for a row, as chat messages or as plain text."""
        text = fill_template(self.options.prompt_template or self.template, row)
        return shaped(text, self.options, chat_by_default=True)

    def problem(self, row: Row) -> object:
        """Return a value that is equal for rows that ask the same, so that none is both trained and validated on."""
        return problem_key(self.prompt(row)), image_keys(row)

    @abstractmethod
    def read_row(self, record: Record) -> Row:
        """Check one record of the data, and return the columns that the task needs. Raises PapoError with its place."""

    @abstractmethod
    def rewards(self) -> list[Reward]:
        """Return the task's rewards, as TRL takes them and with distinct names. Training adds them up."""

    @abstractmethod
    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        """Grade each completion against its row, from 0 to 1, by the published protocol and by the strict one."""

    @abstractmethod
    def parse_answer(self, completion: str) -> str | None:
        """Return a completion's final answer in one spelling, or None if it has none. This must be cheap."""

    def votes(self, row: Row, completions: Sequence[str]) -> Sequence[Hashable | None]:
        """Return what each of a row's completions votes for: equal values for equivalent answers, and None for none.

        By default it is `parse_answer`. A task that returns an empty list has no majority vote.
        """
        return list(map(self.parse_answer, completions))

    def worked_reply(self, record: Record) -> str:
        """Return a training record's own solution, laid out as the prompt asks, for `sft` to teach."""
        raise PapoError(
            f"task={self.name!r} has no worked solutions for sft to teach. Leave task unset, and set dataset_name to "
            "prompts with completions."
        )

    def rows_of_batch(self, columns: Mapping[str, object], count: int) -> list[Row]:
        """Return the rows behind the keyword arguments that a reward was given for `count` completions."""
        given = {name: each for name, each in columns.items() if isinstance(each, list | tuple) and len(each) == count}
        rows = [{name: each[index] for name, each in given.items()} for index in range(count)]
        return [read_carried(self, Record(row, f"row {place} of a batch")) for place, row in enumerate(rows, start=1)]

    def check_ready(self) -> None:  # noqa: B027  (optional for a subclass)
        """Refuse, before any work begins, if this machine cannot grade the task."""
