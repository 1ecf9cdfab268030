"""`trl-papo train`: reinforcement learning from a config."""

from dataclasses import dataclass

from trl import ModelConfig

from trl_papo.cli.dry_run import dry_run
from trl_papo.cli.launch import LaunchOptions, relaunch
from trl_papo.cli.model_options import say_if_on_cpu
from trl_papo.cli.parsing import parse_settings
from trl_papo.cli.trainers import build_trainer, train_and_save, trainer_arguments
from trl_papo.config import PAPOConfig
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
        dry_run(settings)
        return
    relaunch("train", argv, settings)
    arguments = trainer_arguments(settings)
    say_if_on_cpu(arguments["args"])
    trainer = build_trainer(arguments)
    train_and_save(trainer)
    trainer.accelerator.print(f"Saved to {printable(trainer.args.output_dir)}")
