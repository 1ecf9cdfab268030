"""The models that a path stands for, where their results go, and a digest of their weights."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from trl_papo.evaluation.options import EvalOptions
from trl_papo.models.adapters import SETTINGS_FILE
from trl_papo.models.hub import find_file, locate
from trl_papo.models.loading import Checkpoint
from trl_papo.runs.folder import RunFolder

_CONFIGS = ("config.json", "adapter_config.json")
_DECIDING_FILES = ("*.safetensors", "*model*.bin", *_CONFIGS, "generation_config.json", SETTINGS_FILE)


@dataclass(frozen=True)
class Candidate:
    name: str
    step: int | None
    checkpoint: Checkpoint
    prefix: str = ""  # of its files' names, where several models share a folder


def find_candidates(options: EvalOptions) -> list[Candidate]:
    """Every checkpoint of a run in order, and its final model if that is none of them; or else the one model."""
    run = RunFolder.open(locate(options.model_name_or_path))
    step, saved = run.trained_steps, run.checkpoints
    if not saved:
        return [Candidate(run.path.name, step, options.open())]
    found = [Candidate(each.name, update, Checkpoint.open(each), f"{each.name}-") for update, each in saved.items()]
    if step is not None and step > max(saved) and run.has_model:
        found.append(Candidate("final", step, options.open(), "final-"))
    return found


def results_folder(options: EvalOptions, task: str) -> Path:
    if options.output_dir is not None:
        return Path(options.output_dir).expanduser()
    path = Path(locate(options.model_name_or_path))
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
