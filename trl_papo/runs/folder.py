"""What a run consists of. Training, `eval`, `report` and uploads all ask here. docs/runs.md lists the same."""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from trl_papo.disk import locked
from trl_papo.errors import PapoError
from trl_papo.runs import moving, storage
from trl_papo.runs.model_files import LIST_FILE, ModelFiles, matching
from trl_papo.runs.places import Move, earlier_places

CARD, STATE_FILE, RESULTS_FILE, REPORT_FILE = "README.md", "trainer_state.json", "results.json", "report.html"
ARGUMENTS_FILE, INPUTS_FILE = "training_args.bin", "inputs.json"

# The names that transformers, TRL and DeepSpeed give their files.
_TRACKER_LOGS = ("runs/[A-Z][a-z][a-z][0-9][0-9]_*/events.out.tfevents.*",)
_SUMMARIES = (STATE_FILE, ARGUMENTS_FILE, "all_results.json", "train_results.json", "eval_results.json")
_COMPLETIONS = (f"completions/completions_{'[0-9]' * 5}.parquet",)
_REFERENCE_ADAPTER = "ref"  # TRL's frozen copy of the adapter that the run began with

# Users have files of these names too, so ours are known by what they say.
_MARKS = {
    CARD: rb"(?s)\A---\s(?:(?!\n---).)*(trl-papo|library_name: peft)",
    REPORT_FILE: rb"Written by trl-papo",
    # One of these that is cut off before the end of its first key is ours too, and damaged.
    **dict.fromkeys((RESULTS_FILE, INPUTS_FILE, storage.RUN_FILE), rb'"format_version"|\A\{\s*"f\w*\Z'),
}


def _is_ours(file: Path) -> bool:
    return file.is_file() and re.search(_MARKS[file.name], file.read_bytes()) is not None


def as_folder_name(task: str) -> str:
    """Spell a task's name as the folder of its results has it."""
    return re.sub(r"[^\w-]", "_", task)


@dataclass(frozen=True)
class RunFolder:
    """The folder of one run. Files that are not listed here are the user's, and are never moved or uploaded."""

    path: Path

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """For reading: refuses a folder that holds only a part of its run."""
        moving.refuse_unfinished(Path(path))
        return cls(Path(path))

    @classmethod
    def around(cls, model: str | os.PathLike[str]) -> "RunFolder":
        """Give the run of a model's folder, which is that folder itself unless it is a checkpoint."""
        path = Path(os.path.abspath(model))
        return cls(path.parent if path in cls(path.parent).checkpoints.values() else path)

    @property
    def model(self) -> ModelFiles:
        return ModelFiles(self.path)

    @property
    def records(self) -> Path:
        return self.path / storage.RECORDS

    @property
    def move(self) -> Move:
        """How the paths that this run has stored are found today."""
        return Move(os.path.abspath(self.path), earlier_places(self.records))

    @property
    def checkpoints(self) -> dict[int, Path]:
        """By update, in order."""
        found = (path for path in self.path.glob("checkpoint-*") if re.fullmatch(r"checkpoint-[0-9]+", path.name))
        return dict(sorted((int(path.name.partition("-")[2]), path) for path in found))

    def checkpoint(self, step: int) -> Path:
        return self.path / f"checkpoint-{step}"

    @property
    def trained_steps(self) -> int | None:
        """The updates behind the model in this very folder, which may be a checkpoint's."""
        if (step := self.model.step) is None:
            with suppress(OSError, ValueError, KeyError, TypeError):
                return int(json.loads((self.path / STATE_FILE).read_bytes())["global_step"])
        return step

    @property
    def has_model(self) -> bool:
        return bool(self.model.weights)

    @property
    def later_checkpoint(self) -> Path | None:
        """The last checkpoint, if the run has gone on since its final model was saved, or has none."""
        saved, step = self.checkpoints, self.trained_steps if self.has_model else -1
        return saved[max(saved)] if saved and step is not None and step < max(saved) else None

    @property
    def latest_start(self) -> int | None:
        """A number that changes whenever training starts or resumes here."""
        run_file = self.records / storage.RUN_FILE
        return run_file.stat().st_mtime_ns if run_file.is_file() else None

    @property
    def was_trained_in(self) -> bool:
        return bool(self.checkpoints) or (self.path / STATE_FILE).exists() or _is_ours(self.records / storage.RUN_FILE)

    @property
    def evaluations(self) -> list[Path]:
        """The folders that hold `eval`'s results."""
        found = matching(self.path, (f"eval*/{RESULTS_FILE}", f"eval*/*/{RESULTS_FILE}"))
        return [file.parent for file in found if _is_ours(file) or _is_ours(file.with_name(INPUTS_FILE))]

    def evaluation(self, task: str) -> Path | None:
        """Where results for the model or models here belong. None if no run wrote this folder."""
        if self.path in RunFolder(self.path.parent).checkpoints.values():  # training may delete this folder
            return self.path.parent / "eval" / f"{task}-{self.path.name}"
        return self.path / "eval" / task if self.was_trained_in else None

    def _marked(self, name: str) -> list[Path]:
        return [self.path / name] if _is_ours(self.path / name) else []

    def _record_files(self) -> list[Path]:
        samples = [storage.sample_path(self.records, step) for step in storage.sample_steps(self.records)]
        return [*matching(self.records, (storage.RUN_FILE, storage.LOG_FILE, storage.CONFIG_FILE)), *samples]

    def _split_weights(self) -> list[Path]:
        """DeepSpeed's own files, which ZeRO-3 saves in place of a model whose weights it may not gather."""
        folders = [path.parent for path in self.path.glob("global_step[0-9]*/*_model_states.pt")]
        return sorted({*folders, *matching(self.path, ("latest", "zero_to_fp32.py"))}) if folders else []

    def _outcome(self) -> list[Path]:
        """What was made from the run's last weights."""
        rest = [*matching(self.path, (*_SUMMARIES, LIST_FILE)), *self._split_weights(), *self._marked(REPORT_FILE)]
        return sorted({*self.model.all(), *rest, *self.evaluations})

    def _all(self) -> list[Path]:
        rest = [*self._marked(CARD), *self._record_files(), *matching(self.path, (*_TRACKER_LOGS, *_COMPLETIONS))]
        return [*self._outcome(), *self.checkpoints.values(), *rest]

    def published(self) -> list[str]:
        """The files that an upload holds. Records, completions and results hold prompts, so they stay here."""
        parts = [path for path in self.model.all() if path.name not in (_REFERENCE_ADAPTER, ARGUMENTS_FILE)]
        parts += [*self._marked(CARD), *matching(self.path, _TRACKER_LOGS)]
        files = (file for path in parts for file in (path, *path.rglob("*")) if file.is_file())
        return sorted(file.relative_to(self.path).as_posix() for file in files)

    def check_one_model(self) -> None:
        """A stored folder may hold an earlier run's adapter beside a later run's weights. The adapter would open."""
        run_file = self.records / storage.RUN_FILE
        if not (self.model.adapter and self.model.whole_weights and run_file.is_file()):
            return
        if storage.parse_versioned(run_file.read_bytes(), run_file).get("settings", {}).get("lora_r") is None:
            raise PapoError(
                f"{self.path} holds the weights of its last run and an earlier run's adapter. Move the adapter_* files "
                "and any papo_adapter.json to another folder; then each folder opens as its own model."
            )

    def check_writable(self) -> None:
        nearest = next(path for path in (self.path.absolute(), *self.path.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise PapoError(
                f"Cannot write to output_dir={str(self.path)!r}: {nearest} is not a folder that you may write in."
            )

    def check_apart_from(self, models: Iterable[str], moved: Iterable[Path] = ()) -> None:
        """A run goes on reading its starting model, to resume and to load its adapter, so that must stay as it is."""
        for model in filter(os.path.isdir, models):
            place = Path(model).resolve()
            if place == self.path.resolve() or any(place.is_relative_to(path.resolve()) for path in moved):
                raise PapoError(
                    f"The run starts from the model in {model}, which writing to output_dir={str(self.path)!r} would "
                    "replace or move. Choose another output_dir."
                )

    @contextmanager
    def held(self) -> Iterator[None]:
        """For one training run. It first finishes what a killed one left half moved."""
        with locked(self.path, f"Another run is training in {self.path}; stop it, or choose another output_dir."):
            moving.finish(self.path)
            yield

    def make_room_for_run(self, models: Iterable[str], resumed: Path | None) -> None:
        """Sets aside what this run does not continue: a whole earlier run, or what came after its checkpoint."""
        if resumed is not None and resumed.resolve().parent == self.path.resolve():
            step = RunFolder(resumed).trained_steps or 0
            later = [path for update, path in self.checkpoints.items() if update > step]
            leaving = [*self._outcome(), *later] if later or (self.trained_steps or 0) > step else []
            what, copied = f"updates after {resumed.name}", self._record_files()
        else:
            leaving, what, copied = self._all() if self._holds_work() else [], "an earlier run", []
        self.check_apart_from(models, leaving)
        self._set_aside(leaving, what, copied)

    def make_room_for_card(self) -> None:
        if (self.path / CARD).exists() and not self._marked(CARD):
            self._set_aside([self.path / CARD], f"a {CARD} that is not the model's card", [])

    @contextmanager
    def saving_model(self, models: Iterable[str], step: int) -> Iterator[Path]:
        """Give a hidden folder to save a model in, and then make all that was written there this folder's model.

        Args:
            models: The models that the run started from, which must stay where they are.
            step: The number of updates behind the model.
        """
        staging = self.path / ".saving-model"
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            yield staging
            self._take_model(ModelFiles(staging), models, step)
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _take_model(self, new: ModelFiles, models: Iterable[str], step: int) -> None:
        # An adapter and whole weights cannot share a folder: it would open as the adapter, whichever came last.
        if self.model.whole_weights if new.adapter else self.model.adapter:
            self.check_apart_from(models)
            self._set_aside([*self.model.all(), *self.evaluations], "another kind of model", [])
        if (card := new.folder / CARD).exists():  # PEFT's, which only serves where there is none
            card.unlink() if (self.path / CARD).exists() else card.rename(self.path / CARD)
        weights, old = new.weights, self.model.all()
        coming = sorted(new.folder.iterdir(), key=weights.__contains__)  # the weights come last
        places = [self.path / file.name for file in coming]
        in_the_way = [path for path in places if path.exists() and path not in old and path.name != ARGUMENTS_FILE]
        self._set_aside(in_the_way, "other files under names that the model needs", [])
        # The old weights go first, so that a kill leaves no mix of two models.
        for path in dict.fromkeys([*self.model.weights, *self.model.listed, *filter(Path.exists, places)]):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        self.model.write_list([file.name for file in coming], step)
        for file, place in zip(coming, places, strict=True):
            file.replace(place)

    def _holds_work(self) -> bool:
        """Not the records of a start that failed before it logged anything, nor results that wait for their run."""
        log = self.records / storage.LOG_FILE
        return (
            bool(self.checkpoints or self.has_model or self._split_weights() or storage.sample_steps(self.records))
            or (self.path / STATE_FILE).exists()
            or (log.is_file() and log.read_bytes().count(b"\n") > 1)
            or (bool(self._record_files()) and not _is_ours(self.records / storage.RUN_FILE))
        )

    def _set_aside(self, paths: list[Path], what: str, copied: list[Path]) -> None:
        with ExitStack() as stack:
            for folder in set(self.evaluations) & set(paths):
                stack.enter_context(locked(folder, f"An eval is writing to {folder}; wait, or set another output_dir."))
            moving.set_aside(self.path, paths, what, copied)
