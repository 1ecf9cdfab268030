"""Reads whatever a run's folder holds: its records, the trainer's own log, and evaluation results."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.report.evaluations import Evaluation, read_evaluations
from trl_papo.runs import storage
from trl_papo.runs.folder import RESULTS_FILE, STATE_FILE, RunFolder
from trl_papo.runs.storage import JsonObject


@dataclass
class LogLine:
    step: int
    time: float | None  # seconds of training; trainer_state.json has none
    metrics: dict[str, float]


@dataclass
class SampleSummary:
    step: int
    entropy_by_step: list[float | None]
    draws_by_step: list[int]
    has_rollouts: bool
    has_contrast: bool  # whether the rewards differ within some group


@dataclass
class StoredSample:
    step: int
    path: Path
    content: bytes  # the gzipped file, which the page unpacks on demand

    @cached_property
    def summary(self) -> SampleSummary:
        """Parsed on first use, because a page about many runs holds few of their samples."""
        stored = storage.parse_versioned(self.content, self.path, storage.DRAFTS_VERSION)
        with _expected_fields(self.path):
            entropy = [storage.finite(value) for value in stored["entropy_by_step"]]
            draws = [int(count) for count in stored["draws_by_step"]]
            rewards = [{rollout["reward"] for rollout in group["rollouts"]} - {None} for group in stored["groups"]]
            return SampleSummary(self.step, entropy, draws, bool(rewards), any(len(each) > 1 for each in rewards))


@dataclass
class Run:
    name: str
    settings: JsonObject = field(default_factory=dict)  # library versions included
    log: list[LogLine] = field(default_factory=list)
    samples: list[StoredSample] = field(default_factory=list)
    evaluations: list[Evaluation] = field(default_factory=list)
    folder: Path = Path()
    first_step: int = 0  # above 0, the run was resumed from a checkpoint that came without records
    saved_step: int | None = None  # of the last weights in the folder
    written: float = 0  # when training last wrote to its log

    @property
    def updates(self) -> int:
        return max([self.saved_step or 0, *(line.step for line in self.log)])

    def logged(self, key: str) -> dict[int, float]:
        """Give a logged figure by update. Of two lines at the same update, the later one counts."""
        return {line.step: line.metrics[key] for line in self.log if key in line.metrics}

    @property
    def last_step(self) -> int:
        """The update of the last weights that can be evaluated, or the last update if the folder has no weights."""
        return self.updates if self.saved_step is None else self.saved_step


def read_runs(paths: Sequence[Path]) -> list[Run]:
    folders = list(dict.fromkeys(Path(path).resolve() for path in paths))
    if not folders:
        raise PapoError("No run was given; name at least one training run's output_dir.")
    try:
        return [_read_run(folder, _short_name(folder, folders)) for folder in folders]
    except OSError as error:
        raise PapoError(f"Cannot read {error.filename}: {error.strerror}.") from error


def _short_name(folder: Path, folders: list[Path]) -> str:
    """The shortest end of the path that no other run shares."""
    depth = 1
    while sum(other.parts[-depth:] == folder.parts[-depth:] for other in folders) > 1:
        depth += 1
    return str(Path(*folder.parts[-depth:]))


def _read_run(folder: Path, name: str) -> Run:
    if not folder.is_dir():
        raise PapoError(f"{folder} is not a folder; give a training run's output_dir.")
    run, source = Run(name, folder=folder), RunFolder.open(folder)
    records = source.records
    run_file, log_file = records / storage.RUN_FILE, records / storage.LOG_FILE
    if run_file.exists() and log_file.exists():
        with _expected_fields(run_file):
            stored = storage.parse_versioned(run_file.read_bytes(), run_file)
            run.settings = {**stored["settings"], "version": stored["versions"]}
            run.first_step = stored["first_step"]
            if run.first_step > 0:
                run.log = [line for line in _trainer_log(source) if line.step <= run.first_step]
        run.log += [_log_line(line["step"], line.get("time"), line["metrics"]) for line in storage.read_log(log_file)]
        run.samples = list(_samples(records))
    else:
        run.log = _trainer_log(source)
    final = source.trained_steps if source.has_model else None
    run.saved_step = max([*source.checkpoints, *([] if final is None else [final])], default=None)
    logs = (log_file, folder / STATE_FILE, *reversed(source.checkpoints.values()))
    run.written = next((path.stat().st_mtime for path in logs if path.exists()), 0)
    for results in source.evaluations:
        with _expected_fields(results / RESULTS_FILE):
            run.evaluations += read_evaluations(results, source, run.settings)
    if not (run.settings or run.log or run.evaluations):
        raise PapoError(
            f"{folder} has no records/, no log in a trainer_state.json and no eval/results.json; "
            "give a training run's output_dir."
        )
    return run


def _log_line(step: int, time: object, metrics: JsonObject) -> LogLine:
    numbers = {key: number for key, value in metrics.items() if (number := storage.finite(value)) is not None}
    return LogLine(step, storage.finite(time), numbers)


def _trainer_log(run: RunFolder) -> list[LogLine]:
    """The log in trainer_state.json, or else in the newest checkpoint that was written whole."""
    failures = []
    for path in (place / STATE_FILE for place in [run.path, *reversed(run.checkpoints.values())]):
        if path.exists():
            try:
                with _expected_fields(path):
                    history = storage.parse_object(path.read_bytes(), path)["log_history"]
                    return [_log_line(int(line["step"]), None, line) for line in history]
            except PapoError as error:
                failures.append(error)
    if failures:
        raise failures[0]
    return []


def _samples(records: Path) -> Iterator[StoredSample]:
    for step in storage.sample_steps(records):
        path = storage.sample_path(records, step)
        with suppress(FileNotFoundError):  # a running trainer has just thinned it out
            yield StoredSample(step, path, path.read_bytes())


@contextmanager
def _expected_fields(path: Path) -> Iterator[None]:
    try:
        yield
    except PapoError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise PapoError(f"{path} has a missing or wrong field ({error}); move it away to go on without it.") from error
