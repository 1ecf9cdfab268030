"""What a task is: rows, a prompt, rewards and a grader."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from trl_papo.data import Record
from trl_papo.data.chats import CHAT_COLUMNS
from trl_papo.data.faults import read_all
from trl_papo.data.images import image_keys, record_images
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, hold_out, problem_key
from trl_papo.errors import PapoError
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
    """A subclass names its sources and wording, and says how to read a row and grade a completion."""

    name: str
    template: str  # the default wording, with {column} placeholders
    train_source: Source | None = None
    test_source: Source | None = None
    prefill: str = "<reasoning>"  # evaluation starts the reply with this; saved completions do not include it
    slow_rewards: bool = False
    keeps_images: bool = False  # a command sets it where the model takes them

    def __init__(self, options: TaskOptions | None = None) -> None:
        self.options = options or TaskOptions(task=self.name)

    @property
    def training_data(self) -> str:
        """The name of what training reads where the settings name nothing."""
        return self.train_source.name if self.train_source else GENERATED

    def rows(self, split: Split) -> list[Row]:
        """Validated rows. A local file is the test set as a whole, and is divided into train and validation."""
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
        return self.read_row(record) | (images_of(record) if self.keeps_images else {})

    def training_part(self, rows: Sequence[Row], split: Split) -> list[Row]:
        """The train or the validation part of `rows`."""
        train, validation = hold_out(rows, self.options.validation_size, self.problem)
        return [dict(row) for row in (train if split == "train" else validation)]

    def records(self, split: Split) -> list[Record]:
        """The raw test records, or for the other two splits all the training records."""
        default = self.test_source if split == "test" else self.train_source
        name = self.options.dataset_name
        # A recipe that spells out the task's own training source still gets the task's own test set.
        if default and (name is None or name in [source.name for source in (default, self.train_source) if source]):
            return default.records(self.options, split)
        if name is None:
            raise PapoError(f"task={self.name!r} has no {split} data of its own; set dataset_name.")
        return load_records(self.options, split)

    def generated_rows(self, split: Split) -> list[Row]:
        raise PapoError(f"dataset_name={GENERATED!r}: {self.name} has no generator; give a hub id or a file.")

    def prompt(self, row: Row) -> Messages | str:
        text = fill_template(self.options.prompt_template or self.template, row)
        return shaped(text, self.options, chat_by_default=True)

    def problem(self, row: Row) -> object:
        """Equal for rows that ask the same, so that none is both trained and validated on."""
        return problem_key(self.prompt(row)), image_keys(row)

    @abstractmethod
    def read_row(self, record: Record) -> Row:
        """One raw record as a canonical row, which reads back as itself. Raises PapoError with the record's place."""

    @abstractmethod
    def rewards(self) -> list[Reward]:
        """Plain TRL reward callables with distinct names; the training reward is their sum."""

    @abstractmethod
    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        """One grade for each row and its completion."""

    @abstractmethod
    def parse_answer(self, completion: str) -> str | None:
        """The final answer in a canonical spelling, cheaply, or None when nothing parses."""

    def worked_reply(self, record: Record) -> str:
        """A training record's own solution, laid out as the prompt asks, for SFT."""
        raise PapoError(
            f"task={self.name!r} has no worked solutions for sft to teach. Leave task unset, and set dataset_name to "
            "prompts with completions."
        )

    def rows_of_batch(self, columns: Mapping[str, object], count: int) -> list[Row]:
        """The rows behind the keyword arguments that a reward was given for `count` completions."""
        given = {name: each for name, each in columns.items() if isinstance(each, list | tuple) and len(each) == count}
        return [
            self.read_row(Record({name: each[index] for name, each in given.items()}, f"row {index + 1} of a batch"))
            for index in range(count)
        ]

    def check_ready(self) -> None:  # noqa: B027  (optional for a subclass)
        """Refuse, before any work begins, if this machine cannot grade the task."""
