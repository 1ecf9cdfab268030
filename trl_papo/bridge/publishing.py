"""Uploads that hold the model and nothing private."""

import glob
import shutil
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import transformers.trainer
from transformers import Trainer

from trl_papo.bridge.rebinding import rebound
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.model_files import ADAPTER


class _RunUploads:
    """The hub's client, as `Trainer` uses it. `Trainer` uploads all of `output_dir`, and takes no list of files."""

    def __init__(self, run: RunFolder, prepare: Callable[[], None] = lambda: None) -> None:
        self._run, self._prepare = run, prepare

    def upload_folder(self, folder_path: str, **options: object) -> object:
        if Path(folder_path) == self._run.path:
            self._prepare()
            files = self._run.published()
            options["allow_patterns"] = list(map(glob.escape, files))
            if ADAPTER[0] not in files:  # an earlier run's adapter there would open in place of these weights
                options["delete_patterns"] = list(ADAPTER)
        else:  # a checkpoint. Resuming does not read the pickled arguments, which hold `hub_token`
            options["ignore_patterns"] = [transformers.trainer.TRAINING_ARGS_NAME]
        return transformers.trainer.hf_api().upload_folder(folder_path=folder_path, **options)


def run_pusher(run: RunFolder) -> Callable[..., object]:
    """Return `Trainer.push_to_hub`, changed to upload only the run's model and card."""
    return rebound(Trainer.push_to_hub, hf_api=lambda: _RunUploads(run))


def checkpoint_pusher(run: RunFolder, checkpoint: Path, sources: list[str], step: int) -> Callable[..., None]:
    """Return `Trainer._push_from_checkpoint`, changed to make the checkpoint's whole model the run's.

    `Trainer` would write only some of the checkpoint's files over those of `output_dir`, and upload the mixture.
    """

    def copy_model() -> None:
        with run.saving_model(sources, step) as folder:
            for path in RunFolder(checkpoint).model.all():
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)

    uploads, idle = _RunUploads(run, copy_model), SimpleNamespace(copy=lambda *_: None, save=lambda *_: None)
    return rebound(Trainer._push_from_checkpoint, hf_api=lambda: uploads, shutil=idle, torch=idle)
