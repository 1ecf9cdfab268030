"""The model card, and uploads that hold the model and nothing private."""

import glob
import shutil
from pathlib import Path

import transformers.trainer
from transformers import Trainer
from trl import GRPOTrainer

from trl_papo.bridge.rebinding import rebound
from trl_papo.models.adapters import SETTINGS_FILE
from trl_papo.runs import card
from trl_papo.runs.folder import ADAPTER, CARD, RunFolder
from trl_papo.runs.origin import Origin


class _RunUploads:
    """The hub's client, as `Trainer` uses it. `Trainer` uploads all of `output_dir`, and takes no list of files."""

    def __init__(self, run: RunFolder) -> None:
        self._run = run

    def upload_folder(self, folder_path: str, **options: object) -> object:
        if Path(folder_path) == self._run.path:
            files = self._run.published()
            options["allow_patterns"] = list(map(glob.escape, files))
            if ADAPTER[0] not in files:  # an earlier run's adapter there would open in place of these weights
                options["delete_patterns"] = list(ADAPTER)
        else:  # a checkpoint. Resuming does not read the pickled arguments, which hold `hub_token`
            options["ignore_patterns"] = [transformers.trainer.TRAINING_ARGS_NAME]
        return transformers.trainer.hf_api().upload_folder(folder_path=folder_path, **options)


class Publishing(Trainer):
    origin: Origin
    _template_file = None  # TRL's usual card

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        folder, data = Path(self.args.output_dir), dataset_name or self.origin.data
        name = model_name or (self.args.hub_model_id or folder.absolute().name).rpartition("/")[2]
        GRPOTrainer.create_model_card(self, name, card.hub_id(data), tags)  # it serves any trainer
        if self.is_world_process_zero():
            card.mend(folder / CARD, self.origin, data, self.hub_model_id)

    def _uploads(self) -> _RunUploads:
        return _RunUploads(RunFolder(Path(self.args.output_dir)))

    def push_to_hub(self, *args: object, **kwargs: object) -> object:
        return rebound(Trainer.push_to_hub, hf_api=self._uploads)(self, *args, **kwargs)

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """It copies the checkpoint's model to `output_dir` and uploads that, but knows nothing of our file."""
        self.create_model_card()
        if self.is_world_process_zero() and (settings := Path(checkpoint_folder, SETTINGS_FILE)).exists():
            shutil.copy(settings, self.args.output_dir)
        rebound(Trainer._push_from_checkpoint, hf_api=self._uploads)(self, checkpoint_folder)
