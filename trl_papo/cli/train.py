"""`trl-papo train`: reinforcement learning from a config."""

import os
from dataclasses import dataclass

from trl import ModelConfig

from trl_papo.cli.launch import LaunchOptions, planned_zero_stage, process_count, relaunch
from trl_papo.cli.parsing import parse_settings
from trl_papo.config import PAPOConfig
from trl_papo.jobs.dry_run import dry_run
from trl_papo.jobs.model_options import say_if_on_cpu
from trl_papo.jobs.reinforce import plan_job
from trl_papo.jobs.running import train_and_save
from trl_papo.option import option
from trl_papo.tasks import TaskOptions
from trl_papo.terminal import printable


@dataclass
class TrainOptions:
    reward_funcs: list[str] | None = option(
        None, "Built-in rewards' names, dotted paths or reward models. They replace the task's rewards."
    )
    dry_run: bool = option(False, "Check the config, tokenizer, data and rewards, and load no weights.")


SETTINGS = (TrainOptions, TaskOptions, LaunchOptions, PAPOConfig, ModelConfig)


def main(argv: list[str]) -> None:
    settings = parse_settings(
        SETTINGS,
        argv,
        command="train",
        description="Train a diffusion language model with PAPO or one of its baselines.",
        example="trl-papo train --config gsm8k --output_dir runs/gsm8k --learning_rate 1e-6",
    )
    if settings.get("dry_run"):
        processes = int(os.environ.get("WORLD_SIZE", 0)) or process_count(settings)
        print(printable(dry_run(settings, processes, planned_zero_stage(settings, processes))))
        return
    relaunch("train", argv, settings)
    job = plan_job(settings)
    say_if_on_cpu(job.args)
    trainer = job.trainer()
    train_and_save(trainer)
    trainer.accelerator.print(f"Saved to {printable(trainer.args.output_dir)}")
