"""The models that a path stands for, and where their results go."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.ranking import best_steps
from trl_papo.models.checkpoints.hub import locate
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.runs.folder import STATE_FILE, RunFolder, as_folder_name
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.results import START


@dataclass(frozen=True)
class Candidate:
    name: str
    step: int | None
    checkpoint: Checkpoint
    prefix: str = ""  # of its files' names, where several models share a folder


@contextmanager
def unless_deleted(folder: str | Path) -> Iterator[None]:
    """Pass over an error if its cause is that the folder is gone, as when training deletes an old checkpoint."""
    try:
        yield
    except (PapoError, OSError):
        if not Path(folder).is_absolute() or Path(folder).is_dir():
            raise


def find_candidates(options: EvalOptions) -> list[Candidate]:
    """The chosen checkpoints of a run in order, and its final model if that is none of them; or else the one model."""
    run = RunFolder.open(locate(options.model_name_or_path))
    step, saved = run.trained_steps, run.checkpoints
    if not saved:
        return _named([Candidate(run.path.name, step, options.open())], options.checkpoints)
    found = []
    for update, folder in saved.items():
        with unless_deleted(folder):
            found.append(Candidate(folder.name, update, Checkpoint.open(folder), f"{folder.name}-"))
    if step is not None and step > max(saved) and run.has_model:
        found.append(Candidate("final", step, options.open(), "final-"))
    chosen = _named(found, options.checkpoints)
    if options.best_checkpoints is None or options.best_checkpoints >= len(chosen):
        return chosen
    latest = run.path if found[-1].name == "final" and (run.path / STATE_FILE).exists() else saved[max(saved)]
    best = best_steps(latest, [each.step or 0 for each in chosen], options.best_checkpoints)
    return [each for each in chosen if each.step in best]


def _named(found: list[Candidate], names: list[str] | None) -> list[Candidate]:
    known = {str(each.step): each for each in found} | {"last": found[-1], "final": found[-1]}
    for name in (wanted := [name.removeprefix("checkpoint-") for name in names or ()]):
        if name not in known:
            steps = ", ".join(str(each.step) for each in found if each.step is not None) or "none"
            raise PapoError(f"checkpoints has {name!r}, and the updates that were saved are: {steps}.")
    return [each for each in found if not wanted or any(known[name] is each for name in wanted)]


def starting_model(memory: RunMemory) -> Candidate:
    if not (path := memory.settings.get("starting_adapter") or memory.settings.get("model_name_or_path")):
        raise PapoError("with_start needs a training run's folder as the model: its records name the start.")
    return Candidate(START, 0, Checkpoint.open(path, revision=memory.config.get("model_revision")), f"{START}-")


def results_folder(options: EvalOptions, task: str) -> Path:
    if options.output_dir is not None:
        return Path(options.output_dir).expanduser()
    path, task = Path(locate(options.model_name_or_path)), as_folder_name(task)
    return RunFolder(path).evaluation(task) or Path("runs", "eval", f"{path.name}-{task}")
