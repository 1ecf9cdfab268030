"""`trl-papo sft`: masked supervised fine-tuning from a config."""

from trl import ModelConfig

from trl_papo.cli.launch import LaunchOptions, relaunch
from trl_papo.cli.parsing import parse_settings
from trl_papo.jobs.model_options import say_if_on_cpu
from trl_papo.jobs.running import train_and_save
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.tasks import TaskOptions
from trl_papo.terminal import printable
from trl_papo.training.sft import MaskedSFTConfig

SETTINGS = (TaskOptions, LaunchOptions, MaskedSFTConfig, ModelConfig)


def main(argv: list[str]) -> None:
    settings = parse_settings(
        SETTINGS,
        argv,
        command="sft",
        description="Fine-tune a diffusion language model on prompts and responses, by filling in masked responses.",
        example="trl-papo sft --config sft_s1k --output_dir runs/sft",
    )
    relaunch("sft", argv, settings)
    trainer = build_sft_trainer(settings)
    say_if_on_cpu(trainer.args)
    train_and_save(trainer)
    trainer.accelerator.print(f"Saved to {printable(trainer.args.output_dir)}")
