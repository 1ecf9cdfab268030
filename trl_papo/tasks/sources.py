"""Where records come from: a local file, the hub, or a pinned download; and the validation slice."""

import contextlib
import hashlib
import http.client
import os
import random
import re
import tempfile
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol, TypeVar

from trl_papo.errors import PapoError, did_you_mean
from trl_papo.tasks.files import Record, find_column, read_rows
from trl_papo.tasks.options import TaskOptions

Split = Literal["train", "validation", "test"]
T = TypeVar("T")

GENERATED = "generated"
VALIDATION_ROWS = 256
D1_DATA = "https://raw.githubusercontent.com/dllm-reasoning/d1/837888f22c21a5da91a0af2b0d7b19e81d9b47ec/dataset"

_FILE_SUFFIXES = {".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".txt", ".xlsx", ".xls", ".gz"}
_MAX_DOWNLOAD_BYTES = 1 << 24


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
    keep: Callable[[dict[str, Any]], bool] | None = None

    def records(self, options: TaskOptions, split: Split) -> list[Record]:
        chosen = options.dataset_test_split if split == "test" else options.dataset_train_split
        hub_split = chosen or self.split or ("test" if split == "test" else "train")
        dataset = _load_dataset(self.name, options.dataset_config or self.config, hub_split)
        place = f"{self.name} ({hub_split})"
        renamed = {}
        for theirs, ours in options.column_map().items():
            if (column := find_column(dataset.column_names, theirs)) is None:
                hint = did_you_mean(theirs, dataset.column_names)
                raise PapoError(f"dataset_columns names {theirs!r}, which {place} does not have.{hint}")
            renamed[column] = ours
        # A renamed column takes the place of one that had its new name.
        kept = [name for name in dataset.column_names if name in renamed or name not in renamed.values()]
        records = []
        for number, row in enumerate(dataset.to_list(), start=1):
            values = {renamed.get(name, name): row[name] for name in kept}
            if self.keep is None or self.keep(values):
                records.append(Record(values=values, where=f"{place}, row {number}"))
        if not records:
            raise PapoError(f"{place} has no rows for this task; choose another dataset_name or split.")
        return records


def _load_dataset(name: str, config: str | None, split: str) -> Any:
    import datasets  # slow, and may import torch

    try:
        with contextlib.nullcontext() if os.path.isdir(name) else _offline_if_unreachable():
            return datasets.load_dataset(name, config, split=split)
    except Exception as error:  # the hub client, its HTTP library and Arrow share no base class
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if isinstance(error, ConnectionError):
            cause = "the hub is out of reach or HF_HUB_OFFLINE is set, and no copy is cached"
        raise PapoError(
            f"cannot load the data set {name!r} (split {split!r}): {cause.rstrip('.')}. "
            "Check the name, dataset_config and the connection, or set dataset_name to a local file."
        ) from error


@contextlib.contextmanager
def _offline_if_unreachable() -> Iterator[None]:
    """Go straight to the cache when the hub does not answer. Its client would first retry, at length and aloud."""
    import datasets
    from huggingface_hub import constants, get_session

    before = constants.HF_HUB_OFFLINE, datasets.config.HF_HUB_OFFLINE
    if not any(before):
        try:
            get_session().head(constants.ENDPOINT, timeout=10, follow_redirects=False)
        except Exception:  # which errors it raises depends on the client's HTTP library
            constants.HF_HUB_OFFLINE = datasets.config.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE, datasets.config.HF_HUB_OFFLINE = before


@dataclass(frozen=True)
class PinnedFile:
    """A file fetched once into the cache, and used only while its hash matches."""

    name: str  # its address
    sha256: str

    def records(self, options: TaskOptions, split: Split) -> list[Record]:
        return read_rows(self._fetch())

    def _fetch(self) -> Path:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "trl-papo"
        path = cache / self.name.rpartition("/")[2]
        way_out = f"Put a copy at {path}, or set dataset_name to a local file or {GENERATED!r}."
        if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256:
            return path
        if os.environ.get("HF_HUB_OFFLINE", "").upper() in {"1", "ON", "YES", "TRUE"}:
            raise PapoError(f"cannot download {self.name}: HF_HUB_OFFLINE is set. {way_out}")
        try:
            with urllib.request.urlopen(self.name, timeout=15) as response:
                content = response.read(_MAX_DOWNLOAD_BYTES)
        except (OSError, http.client.HTTPException) as error:
            raise PapoError(f"cannot download {self.name}: {error}. {way_out}") from error
        if (found := hashlib.sha256(content).hexdigest()) != self.sha256:
            raise PapoError(f"{self.name} arrived with SHA-256 {found}, not {self.sha256}. {way_out}")
        try:
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=cache, delete=False) as partial:  # other processes may be reading
                partial.write(content)
            os.replace(partial.name, path)
        except OSError as error:
            raise PapoError(f"cannot write {path}: {error}. Set XDG_CACHE_HOME to a writable folder.") from error
        return path


def is_local(name: str) -> bool:
    """Whether `name` means a file, so that a mistyped path is not sent to the hub."""
    if os.path.exists(name):
        return not os.path.isdir(name)  # `datasets` opens a folder as it does a hub repository
    return Path(name).suffix.lower() in _FILE_SUFFIXES or name.startswith(("/", ".", "~")) or name.count("/") > 1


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
    return _sliced(records, options, "dataset_test_split" if split == "test" else "dataset_train_split")


def _sliced(records: list[Record], options: TaskOptions, setting: str) -> list[Record]:
    """A file is one split, whatever that is called, and a slice such as train[:400] picks its rows as on the hub."""
    if "[" not in (spec := getattr(options, setting) or ""):
        return records
    from datasets import ReadInstruction  # slow, and may import torch

    try:
        parts = ReadInstruction.from_spec(spec).to_absolute(dict.fromkeys(re.findall(r"\w[\w.]*", spec), len(records)))
    except ValueError as error:
        raise PapoError(f"{setting}={spec!r} is not a slice such as train[:400] or train[10%:].") from error
    if not (kept := [record for part in parts for record in records[part.from_ : part.to]]):
        raise PapoError(f"{setting}={spec!r} picks none of the {len(records)} rows of {options.dataset_name}.")
    return kept


def validation_count(size: int | None, default: int) -> int:
    """The `validation_size` setting, checked."""
    if size is not None and size < 0:
        raise PapoError(f"validation_size={size} is negative; use 0 for no validation.")
    return default if size is None else size


def hold_out(rows: Sequence[T], size: int | None = None) -> tuple[list[T], list[T]]:
    """Divide rows into (train, validation), in their own order and the same way in every run."""
    count = validation_count(size, min(VALIDATION_ROWS, len(rows) // 10))
    if count and count >= len(rows):
        raise PapoError(f"validation_size={count} leaves none of the {len(rows)} rows to train on; lower it.")
    draw = random.Random(0).random  # the one method whose sequence Python promises to keep
    held = set(sorted(range(len(rows)), key=lambda _: draw())[:count])
    return [row for i, row in enumerate(rows) if i not in held], [row for i, row in enumerate(rows) if i in held]
