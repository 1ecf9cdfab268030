"""What both kinds of job do around their trainer."""

import os
from dataclasses import asdict
from pathlib import Path

from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.bridge.zero import zero_stage
from trl_papo.data.hub import is_local
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.option import Settings, build
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.memory import anchor_code
from trl_papo.tasks import TaskOptions

NO_VALIDATION = "There are no validation rows to evaluate on: raise validation_size, or set eval_strategy to no."


def check_output_dir(output_dir: str, checkpoint: Checkpoint) -> None:
    """What would otherwise be refused only after the weights have loaded."""
    run = RunFolder(Path(output_dir))
    run.check_writable()
    run.check_apart_from(checkpoint.sources)


def record_job(trainer: RunTrainer, settings: Settings, own_data: str | None, task: str | None) -> None:
    """Adds to the run's records what only the settings know. `own_data` is what is read where they name nothing."""
    config = {name: value for name, value in settings.items() if name not in ("dry_run", "gpu_memory", "trial_run")}
    config |= {"model_name_or_path": trainer.origin.models[0], "num_processes": trainer.args.world_size}
    if (data := config.get("dataset_name")) and is_local(data):
        config["dataset_name"] = os.path.abspath(os.path.expanduser(data))
    if os.path.isdir(encoder := config.get("image_encoder") or ""):
        config["image_encoder"] = trainer.origin.settings["image_encoder"] = os.path.abspath(encoder)
    config = anchor_code(config, os.getcwd())
    stage = zero_stage(trainer.accelerator)
    if not (config.get("accelerate_config") or config.get("deepspeed")) and (stage or trainer.args.world_size > 1):
        config["accelerate_config"] = f"zero{max(stage, 2)}" if stage else "ddp"
    origin = trainer.origin
    origin.config, origin.data = config, config.get("dataset_name") or own_data
    origin.settings |= asdict(build(TaskOptions, config)) | {"task": task, "dataset_name": origin.data}
    origin.settings["working_directory"] = os.getcwd()  # dotted paths are looked up there


def train_and_save(trainer: RunTrainer) -> None:
    with trainer._folder.held():
        trainer.train()
        trainer.save_model()  # with `push_to_hub`, this uploads it too
        trainer.save_state()
        trainer.create_model_card()
