"""The model card, and uploads that hold the model and nothing private."""

import glob
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import transformers.trainer
from transformers import Trainer
from trl import GRPOTrainer

from trl_papo.bridge.handing_over import HandingOver
from trl_papo.bridge.rebinding import rebound
from trl_papo.replacing import replaced
from trl_papo.runs import card
from trl_papo.runs.folder import CARD, RunFolder
from trl_papo.runs.model_files import ADAPTER
from trl_papo.runs.notes import hub_id
from trl_papo.runs.scores import scores_of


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


class Publishing(HandingOver):
    _template_file = None  # TRL's usual card

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        folder, data = Path(self.args.output_dir), dataset_name or self.origin.data
        name = model_name or (self.args.hub_model_id or folder.absolute().name).rpartition("/")[2]
        if self.is_world_process_zero():
            RunFolder(folder).make_room_for_card()
        GRPOTrainer.create_model_card(self, name, hub_id(data), tags)  # it serves any trainer
        if self.is_world_process_zero():
            is_saved = RunFolder(folder).trained_steps == self.state.global_step  # or the scores are of other weights
            notes = replace(self._notes(), scores=scores_of(folder, self._memory()) if is_saved else [])
            card.mend(folder / CARD, self.origin, data, card.of_run(notes, self._usage(), self.hub_model_id))

    def push_to_hub(self, *args: object, **kwargs: object) -> object:
        uploads = _RunUploads(RunFolder(Path(self.args.output_dir)))
        return rebound(Trainer.push_to_hub, hf_api=lambda: uploads)(self, *args, **kwargs)

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """`Trainer` writes some of the checkpoint's files over `output_dir`'s, to upload that. We copy the model."""
        run = RunFolder(Path(self.args.output_dir))

        def copy_model() -> None:
            with run.saving_model(self.origin.models, self.state.global_step) as folder:
                for path in RunFolder(Path(checkpoint_folder)).model.all():
                    (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)

        self.create_model_card()
        uploads, idle = _RunUploads(run, copy_model), SimpleNamespace(copy=lambda *_: None, save=lambda *_: None)
        with replaced(self, processing_class=None):
            push = rebound(Trainer._push_from_checkpoint, hf_api=lambda: uploads, shutil=idle, torch=idle)
            push(self, checkpoint_folder)
