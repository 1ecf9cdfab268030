"""A task's own data, and the data that the settings name in its place."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from trl_papo.data import Record, read_rows
from trl_papo.data.download import fetch
from trl_papo.data.hub import hub_records, is_local
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, sliced
from trl_papo.errors import PapoError
from trl_papo.tasks.options import TaskOptions

GENERATED = "generated"
D1_DATA = "https://raw.githubusercontent.com/dllm-reasoning/d1/837888f22c21a5da91a0af2b0d7b19e81d9b47ec/dataset"


class Source(Protocol):
    """A task's own data."""

    @property
    def name(self) -> str: ...

    def records(self, options: TaskOptions, split: Split) -> list[Record]: ...


@dataclass(frozen=True)
class HubSource:
    """A hub data set. The user's config and split settings override these; `keep` picks rows."""

    name: str
    config: str | None = None
    split: str | None = None
    keep: Callable[[Row], bool] | None = None

    def records(self, options: TaskOptions, split: Split) -> list[Record]:
        chosen = options.dataset_test_split if split == "test" else options.dataset_train_split
        hub_split = chosen or self.split or ("test" if split == "test" else "train")
        records = hub_records(self.name, options.dataset_config or self.config, hub_split, options.column_map())
        records = [record for record in records if self.keep is None or self.keep(record.values)]
        if not records:
            raise PapoError(
                f"{self.name} ({hub_split}) has no rows for this task; choose another dataset_name or split."
            )
        return records


@dataclass(frozen=True)
class PinnedFile:
    """A file on the web."""

    name: str  # its address
    sha256: str

    def records(self, options: TaskOptions, split: Split) -> list[Record]:
        return read_rows(fetch(self.name, self.sha256))


def load_records(options: TaskOptions, split: Split) -> list[Record]:
    """A file, a hub split or a slice of one. "validation" reads the training split: divide it with `hold_out`."""
    name = options.dataset_name
    if not name:
        raise PapoError("neither task nor dataset_name is set; name a built-in task, a hub data set or a file.")
    if name == GENERATED:
        raise PapoError(f"dataset_name={GENERATED!r} needs task set to countdown, sudoku or sudoku9.")
    if not is_local(name):
        return HubSource(name).records(options, split)
    records = read_rows(os.path.expanduser(name), options.column_map(), options.dataset_encoding)
    setting = "dataset_test_split" if split == "test" else "dataset_train_split"
    return sliced(records, getattr(options, setting), setting)


def is_mendable(options: TaskOptions) -> bool:
    """Whether the user can edit the data that the settings name."""
    name = options.dataset_name
    return name is not None and (is_local(name) or os.path.isdir(name))
