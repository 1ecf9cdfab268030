"""The models that a path stands for, where their results go, and a digest of their weights."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.ranking import best_steps
from trl_papo.models.adapters import SETTINGS_FILE
from trl_papo.models.hub import find_file, locate
from trl_papo.models.loading import Checkpoint
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.results import START

_CONFIGS = ("config.json", "adapter_config.json")
_DECIDING_FILES = ("*.safetensors", "*model*.bin", *_CONFIGS, "generation_config.json", SETTINGS_FILE)


@dataclass(frozen=True)
class Candidate:
    name: str
    step: int | None
    checkpoint: Checkpoint
    prefix: str = ""  # of its files' names, where several models share a folder


def find_candidates(options: EvalOptions) -> list[Candidate]:
    """The chosen checkpoints of a run in order, and its final model if that is none of them; or else the one model."""
    run = RunFolder.open(locate(options.model_name_or_path))
    step, saved = run.trained_steps, run.checkpoints
    if not saved:
        return _named([Candidate(run.path.name, step, options.open())], options.checkpoints)
    found = [Candidate(each.name, update, Checkpoint.open(each), f"{each.name}-") for update, each in saved.items()]
    if step is not None and step > max(saved) and run.has_model:
        found.append(Candidate("final", step, options.open(), "final-"))
    chosen = _named(found, options.checkpoints)
    if options.best_checkpoints is None or options.best_checkpoints >= len(chosen):
        return chosen
    latest = run.path if found[-1].name == "final" else saved[max(saved)]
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
    path, task = Path(locate(options.model_name_or_path)), re.sub(r"[^\w-]", "_", task)
    return RunFolder(path).evaluation(task) or Path("runs", "eval", f"{path.name}-{task}")


def weight_digests(candidates: list[Candidate]) -> list[str]:
    """One for each candidate. A base that several adapters share is read once."""
    known: dict[str, str] = {}
    digests = []
    for candidate in candidates:
        checkpoint = candidate.checkpoint
        sources = checkpoint.sources
        for source, options in zip(sources, (checkpoint.options, checkpoint.base_options), strict=False):
            if source not in known:
                known[source] = _folder_digest(Path(source)) if Path(source).is_dir() else _hub_commit(source, options)
        digests.append("+".join(known[source] for source in sources))
    return digests


def _folder_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted({path for pattern in _DECIDING_FILES for path in folder.glob(pattern)}):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _hub_commit(name: str, options: dict) -> str:
    """The hub's cache names a snapshot's folder after its commit."""
    return next(Path(file).parent.name for config in _CONFIGS if (file := find_file(name, config, **options)))
