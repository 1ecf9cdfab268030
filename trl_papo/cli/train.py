"""`trl-papo train`: reinforcement learning from a config."""

from dataclasses import dataclass

from trl import ModelConfig

from trl_papo.bridge.fields import REFUSED
from trl_papo.cli.launch import LaunchOptions, planned_launch, relaunch
from trl_papo.cli.parsing import parse_settings
from trl_papo.config import PAPOConfig
from trl_papo.errors import PapoError
from trl_papo.jobs.dry_run import dry_run
from trl_papo.jobs.model_options import say_if_on_cpu
from trl_papo.jobs.reinforce import plan_job
from trl_papo.jobs.running import train_and_save
from trl_papo.jobs.trial.running import trial_run
from trl_papo.option import option
from trl_papo.tasks import TaskOptions
from trl_papo.terminal import printable


@dataclass
class TrainOptions:
    reward_funcs: list[str] | None = option(
        None, "Built-in rewards' names, file.py:name, module.name or reward models. They replace the task's rewards."
    )
    dry_run: bool = option(False, "Check the config, tokenizer, data and rewards, and load no weights.")
    gpu_memory: float | None = option(None, "With dry_run: the GB of one GPU. Unset: the visible GPU's, or else 80.")
    trial_run: bool = option(False, "Run one cycle on the real weights, check and time it, and save no model.")


SETTINGS = (TrainOptions, TaskOptions, LaunchOptions, PAPOConfig, ModelConfig)
COMMON = {
    "model_name_or_path": "a folder or a hub id",
    "output_dir": "the run's folder",
    "dry_run": "check everything but the weights",
    "trial_run": "check and time one real cycle",
    "task": "gsm8k, math500, ... or file.py:name",
    "dataset_name": "a file, a folder or a hub id",
    "dataset_columns": "renames columns, as theirs=ours",
    "reward_funcs": "such as file.py:name",
    "prompt_template": "wording, with {column} for values",
    "as_chat": "use the model's chat template",
    "algorithm": "espo, spg, d2, ... or file.py:name",
    "num_generations": "rollouts for each prompt",
    "num_iterations": "updates on each batch of rollouts",
    "beta": "weight of the KL penalty",
    "max_completion_length": "tokens on the canvas",
    "block_length": "tokens in a block",
    "diffusion_steps": "steps that fill the canvas",
    "temperature": "of rollouts",
    "kv_cache": "prefix or dual: fast, approximate",
    "learning_rate": "of AdamW",
    "max_steps": "updates; -1 goes by epochs",
    "per_device_train_batch_size": "rollouts in one pass",
    "gradient_accumulation_steps": "passes in one update",
    "use_peft": "train a LoRA adapter",
    "lora_r": "its rank",
    "load_in_4bit": "on a 4-bit base",
    "dtype": "of the weights",
    "save_steps": "updates between checkpoints",
    "eval_strategy": "`steps` scores held-out rows",
    "resume_from_checkpoint": "true, or a checkpoint",
    "num_processes": "unset: one for each GPU",
    "report_to": "wandb, tensorboard, ...",
}


def main(argv: list[str]) -> None:
    settings = parse_settings(
        SETTINGS,
        argv,
        command="train",
        description="Train a diffusion language model with PAPO or another method.",
        example="trl-papo train --config gsm8k --output_dir runs/gsm8k --learning_rate 1e-6",
        common=COMMON,
        unread=REFUSED,
    )
    if settings.get("dry_run"):
        print(printable((dry := dry_run(settings, planned_launch(settings))).text), flush=True)
        if dry.misfit is not None:
            raise PapoError(dry.misfit)
        return
    relaunch("train", argv, settings)
    if settings.get("trial_run"):
        trial_run(settings)
        return
    job = plan_job(settings)
    say_if_on_cpu(job.args)
    trainer = job.trainer()
    train_and_save(trainer)
    trainer.accelerator.print(f"Saved to {printable(trainer.args.output_dir)}")
