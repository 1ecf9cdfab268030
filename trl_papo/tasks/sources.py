"""A task's own data, and the data that the settings name in its place."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from trl_papo.data import Record, read_rows
from trl_papo.data.cells import has_column
from trl_papo.data.chats import CHAT_COLUMNS
from trl_papo.data.download import fetch
from trl_papo.data.faults import Tolerance
from trl_papo.data.folders import files_by_split
from trl_papo.data.hub import hub_records, is_local
from trl_papo.data.record import Row, structured
from trl_papo.data.splits import Split, sliced
from trl_papo.errors import PapoError
from trl_papo.tasks.kinds import COLUMNS, has_cell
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
        return for_task(records, options)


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
        raise PapoError(f"dataset_name={GENERATED!r} needs task set to countdown, sudoku, sudoku9 or sorting.")
    if not is_local(name):
        return HubSource(name).records(options, split)
    setting = "dataset_test_split" if split == "test" else "dataset_train_split"
    spec = getattr(options, setting) or ("test" if split == "test" else "train")
    return sliced(partial(local_records, options, name), spec, setting)


def local_records(options: TaskOptions, name: str, split: str | None = None) -> list[Record]:
    columns = options.column_map()
    header = ["prompt", "completion", *CHAT_COLUMNS, *columns, *re.findall(r"\{(.*?)\}", options.prompt_template or "")]
    records = read_rows(
        name,
        columns,
        options.dataset_encoding,
        config=options.dataset_config,
        split=split,
        header=None if options.task else header,
        skip_unreadable=options.skip_unreadable_rows,
    )
    return for_task(records, options)


def for_task(records: list[Record], options: TaskOptions) -> list[Record]:
    """verl keeps a problem as a chat and its answer inside `reward_model`. A task finds them under its own names."""

    def opened(record: Record) -> Record:
        model, extra = (structured(record.values.get(name)) for name in ("reward_model", "extra_info"))
        if not isinstance(model, dict) or "ground_truth" not in model:
            return record
        # Its chat ends with an instruction on the answer's format, which would contradict the task's.
        asked = (isinstance(extra, dict) and extra.get("question")) or structured(record.values.get("prompt"))
        known = {"question": asked, "problem": asked, "answer": model["ground_truth"]}
        added = {name: value for name, value in known.items() if not has_column(record, name)}
        return replace(record, values=record.values | added)

    return list(map(opened, records)) if options.task else _without_fillers(records)


def _without_fillers(records: list[Record]) -> list[Record]:
    """Read empty text or NaN as no value, in a column of references whose other cells are of another type."""
    for column in dict.fromkeys(name for names in COLUMNS.values() for name in names):
        if len({type(record.values.get(column)) for record in records} - {type(None)}) > 1:
            records = [
                each
                if column not in each.values or has_cell(each.values, column)
                else replace(each, values=each.values | {column: None})
                for each in records
            ]
    return records


def is_one_split(options: TaskOptions) -> bool:
    """Whether the settings name local data with no test set apart from its training rows."""
    name = options.dataset_name
    if name is None or not is_local(name):
        return False
    return len(files_by_split(os.path.expanduser(name), options.dataset_config)) == 1


def tolerance(options: TaskOptions, split: Split) -> Tolerance:
    """Nobody can mend the hub's copy, so training does without a few of its rows. A score needs every row."""
    if options.skip_unreadable_rows:
        return "any"
    return "none" if split == "test" or (options.dataset_name and is_local(options.dataset_name)) else "few"
