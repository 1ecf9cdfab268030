"""What a run consists of. Training, `eval`, `report` and uploads all ask here. docs/runs.md lists the same."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from trl_papo.disk import locked
from trl_papo.errors import PapoError
from trl_papo.runs import moving, storage

CARD, STATE_FILE, RESULTS_FILE, REPORT_FILE = "README.md", "trainer_state.json", "results.json", "report.html"
ADAPTER = ("adapter_config.json", "adapter_model.*", "papo_adapter.json")

_WEIGHTS = ("model.safetensors*", "model-*.safetensors", "pytorch_model*.bin*")
_MODEL = (*ADAPTER, *_WEIGHTS, "config.json", "generation_config.json")
_TOKENIZER = (
    *("tokenizer*.json", "special_tokens_map.json", "added_tokens.json", "vocab*.json", "vocab.txt", "merges.txt"),
    *("*.model", "*.tiktoken", "bpe.codes", "chat_template.*", "additional_chat_templates"),
)
_TRACKER_LOGS = ("runs/*/events.out.tfevents.*",)
_SUMMARIES = (STATE_FILE, "training_args.bin", "all_results.json", "train_results.json", "eval_results.json")
_ZERO3_FALLBACK = ("global_step[0-9]*", "latest", "zero_to_fp32.py")  # the weights, where they were not gathered
_COMPLETIONS = ("completions/completions_*.parquet",)
_REFERENCE_ADAPTER = "ref"  # TRL's frozen copy of the adapter that the run began with


@dataclass(frozen=True)
class RunFolder:
    """Files that are not listed here are the user's, and are never moved or uploaded."""

    path: Path

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "RunFolder":
        """For reading: refuses a folder that holds only a part of its run."""
        moving.refuse_unfinished(Path(path))
        return cls(Path(path))

    def _matching(self, patterns: Iterable[str]) -> list[Path]:
        return sorted({path for pattern in patterns for path in self.path.glob(pattern)})

    @property
    def records(self) -> Path:
        return self.path / storage.RECORDS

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
        with suppress(OSError, ValueError, KeyError, TypeError):
            return int(json.loads((self.path / STATE_FILE).read_bytes())["global_step"])
        return None

    @property
    def has_model(self) -> bool:
        return bool(self._matching(("adapter_model.*", *_WEIGHTS)))

    @property
    def was_trained_in(self) -> bool:
        return bool(self.checkpoints) or (self.path / STATE_FILE).exists() or self.records.is_dir()

    @property
    def evaluations(self) -> list[Path]:
        """The folders that hold `eval`'s results."""
        return [path.parent for path in self._matching((f"eval*/{RESULTS_FILE}", f"eval*/*/{RESULTS_FILE}"))]

    def evaluation(self, task: str) -> Path | None:
        """Where results for the model or models here belong. None if no run wrote this folder."""
        if self.path in RunFolder(self.path.parent).checkpoints.values():  # training may delete this folder
            return self.path.parent / "eval" / f"{task}-{self.path.name}"
        return self.path / "eval" / task if self.was_trained_in else None

    def _model_and_tokenizer(self) -> list[Path]:
        """PEFT saves every adapter but the default one in a folder of its own, with just two files."""
        folders = [path.parent for path in self._matching(["*/adapter_config.json"])]
        others = [folder for folder in folders if len(os.listdir(folder)) == 2 and self._matching(ADAPTER)]
        return [*self._matching((*_MODEL, *_TOKENIZER)), *others]

    def _outcome(self) -> list[Path]:
        """What was made from the run's last weights."""
        rest = self._matching((*_SUMMARIES, *_ZERO3_FALLBACK, REPORT_FILE))
        return [*self._model_and_tokenizer(), *rest, *self.evaluations]

    def _all(self) -> list[Path]:
        rest = self._matching((CARD, storage.RECORDS, *_TRACKER_LOGS, *_COMPLETIONS))
        return [*self._outcome(), *self.checkpoints.values(), *rest]

    def published(self) -> list[str]:
        """The files that an upload holds. Records, completions and results hold prompts, so they stay here."""
        parts = [path for path in self._model_and_tokenizer() if path.name != _REFERENCE_ADAPTER]
        parts += self._matching((CARD, *_TRACKER_LOGS))
        files = (file for path in parts for file in (path, *path.rglob("*")) if file.is_file())
        return sorted(file.relative_to(self.path).as_posix() for file in files)

    def check_one_model(self) -> None:
        """A stored folder may hold an earlier run's adapter beside a later run's weights. The adapter would open."""
        run_file = self.records / storage.RUN_FILE
        if not (self._matching(ADAPTER) and self._matching(_WEIGHTS) and run_file.is_file()):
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
            what, copied = f"updates after {resumed.name}", self._matching([storage.RECORDS])
        else:
            leaving, what, copied = self._all() if self._holds_work() else [], "an earlier run", []
        self.check_apart_from(models, leaving)
        self._set_aside(leaving, what, copied)

    def make_room_for_model(self, models: Iterable[str], is_adapter: bool) -> None:
        """An adapter and whole weights cannot share a folder: it would open as the adapter, whichever came last."""
        if self._matching(_WEIGHTS if is_adapter else ADAPTER):
            self.check_apart_from(models)
            self._set_aside([*self._model_and_tokenizer(), *self.evaluations], "another kind of model", [])

    def _holds_work(self) -> bool:
        """Not the records of a start that failed before it logged anything, nor results that wait for their run."""
        log, card = self.records / storage.LOG_FILE, self.path / CARD
        return (
            bool(self.checkpoints or self.has_model or self._matching((STATE_FILE, *_ZERO3_FALLBACK[:1])))
            or bool(storage.sample_steps(self.records))
            or (log.is_file() and log.read_bytes().count(b"\n") > 1)
            or (card.is_file() and not card.read_bytes().startswith(b"---"))  # no model card, so the user's own
        )

    def _set_aside(self, paths: list[Path], what: str, copied: list[Path]) -> None:
        with ExitStack() as stack:
            for folder in set(self.evaluations) & set(paths):
                stack.enter_context(locked(folder, f"An eval is writing to {folder}; wait, or set another output_dir."))
            moving.set_aside(self.path, paths, what, copied)
