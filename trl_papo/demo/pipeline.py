"""The demo's two stages, as settings for the code behind `trl-papo sft` and `trl-papo train`."""

import sys
from pathlib import Path

from transformers import PrinterCallback, ProgressCallback

from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.demo.model import write_model
from trl_papo.demo.task import CANVAS, WORDS, RunningTotals
from trl_papo.jobs.running import train_and_save
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.option import Settings

_LENGTH = 4096  # so ample that prompts are seen to fit without being tokenized
_ON_CPU = {"use_cpu": True, "bf16": False, "save_strategy": "no", "max_completion_length": CANVAS}

SFT_SETTINGS: Settings = {
    **_ON_CPU,
    "per_device_train_batch_size": 64,
    "max_steps": 3000,
    "learning_rate": 3e-3,
    "warmup_steps": 50,
    "logging_steps": 50,
}
PAPO_SETTINGS: Settings = {
    **_ON_CPU,
    "block_length": 3,
    "diffusion_steps": CANVAS,
    "per_device_train_batch_size": 128,
    "num_generations": 8,
    "num_iterations": 2,
    "learning_rate": 1.5e-4,
    "max_steps": 300,
    "activation_checkpointing": False,
    "logging_steps": 2,
    "eval_on_start": True,
    "eval_strategy": "steps",
    "eval_steps": 20,
    "per_device_eval_batch_size": 500,
    "num_generations_eval": 1,
}


def run_quietly(trainer: RunTrainer, progress: bool = True) -> None:
    trainer.remove_callback(PrinterCallback)
    if not (progress and sys.stderr.isatty()):
        trainer.remove_callback(ProgressCallback)
    train_and_save(trainer)


def warm_start(folder: Path, seed: int, progress: bool = True) -> int:
    """Save in `folder` a new model that has learned from the careless teacher. Returns its parameter count."""
    parameters = write_model(folder / "random", WORDS, seed, length=_LENGTH, spaced=True)
    settings = {**SFT_SETTINGS, "model_name_or_path": str(folder / "random"), "output_dir": str(folder), "seed": seed}
    run_quietly(build_sft_trainer(settings, RunningTotals.seeded(seed).careless_examples()), progress)
    return parameters
