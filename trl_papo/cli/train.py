"""`trl-papo train`: reinforcement learning from a config."""

from dataclasses import dataclass
from typing import Any

from datasets import Dataset
from trl import ModelConfig

from trl_papo.cli.dry_run import dry_run
from trl_papo.cli.launch import LaunchOptions, relaunch
from trl_papo.cli.model_options import ModelOptions, say_if_on_cpu
from trl_papo.cli.parsing import build, parse_settings
from trl_papo.config import PAPOConfig, process_weight
from trl_papo.errors import PapoError
from trl_papo.evaluation.prompts import for_tokenizer
from trl_papo.models.loading import Checkpoint
from trl_papo.sampling.config import option
from trl_papo.tasks import Task, TaskOptions, get_task, prompt_rows
from trl_papo.tasks.sources import Split
from trl_papo.terminal import printable
from trl_papo.trainer import PAPOTrainer
from trl_papo.training.setup import resolve_rewards
from trl_papo.training.task_trainer import TaskTrainer


@dataclass
class TrainOptions:
    reward_funcs: list[str] | None = option(
        None, "Built-in rewards' names, dotted paths or reward models. They replace the task's rewards."
    )
    dry_run: bool = option(False, "Check the config, tokenizer, data and rewards, and load no weights.")


SETTINGS = (TrainOptions, TaskOptions, LaunchOptions, PAPOConfig, ModelConfig)


def trainer_arguments(settings: dict[str, Any], task: Task | None = None) -> dict[str, Any]:
    """All that a trainer is built from. No weights are loaded."""
    options = build(TaskOptions, settings)
    task = task or (get_task(options) if options.task else None)
    if task is None and options.dataset_name is None:
        raise PapoError("There is nothing to train on: set task, or dataset_name and reward_funcs.")
    model = ModelOptions(settings)
    args = build(PAPOConfig, settings)
    if "step_sampling" not in settings and (args.lookahead_steps > 1 or (task and task.slow_rewards)):
        args.step_sampling = "per_group" if process_weight(args) else args.step_sampling  # a G-th of the scoring
    args.model_init_kwargs = {**model.load_options, **(args.model_init_kwargs or {})}
    quantization_config = args.model_init_kwargs.pop("quantization_config", None)
    tokenizer = Checkpoint.open(model.path, **args.model_init_kwargs).tokenizer()

    def dataset(split: Split) -> Dataset:
        if task is None:
            return Dataset.from_list(prompt_rows(options, split))
        return Dataset.from_list(
            [{**row, "prompt": for_tokenizer(task.prompt(row), tokenizer)} for row in task.rows(split)]
        )

    train_dataset, eval_dataset = dataset("train"), None
    if (args.eval_strategy != "no" or args.eval_on_start) and not len(eval_dataset := dataset("validation")):
        raise PapoError(
            "There are no validation rows to evaluate on: raise validation_size, or set eval_strategy to no."
        )
    if task is not None and (not settings.get("reward_funcs") or eval_dataset is not None):
        task.check_ready()
    return {
        "model": model.path,
        "reward_funcs": resolve_rewards(settings.get("reward_funcs") or (task and task.rewards()), options),
        "args": args,
        "train_dataset": train_dataset,
        "eval_dataset": eval_dataset,
        "processing_class": tokenizer,
        "quantization_config": quantization_config,
        "peft_config": model.peft_config,
        **({} if task is None else {"task": task}),
    }


def build_trainer(arguments: dict[str, Any]) -> Any:
    return (TaskTrainer if "task" in arguments else PAPOTrainer)(**arguments)


def train_and_save(trainer: Any) -> None:
    trainer.train()
    trainer.save_model()
    trainer.save_state()
    if isinstance(trainer, PAPOTrainer):
        trainer.create_model_card()


def main(argv: list[str]) -> None:
    settings = parse_settings(
        SETTINGS,
        argv,
        command="train",
        description="Train a diffusion language model with PAPO or one of its baselines.",
        example="trl-papo train --config gsm8k --output_dir runs/gsm8k --learning_rate 1e-6",
    )
    if settings.get("dry_run"):
        dry_run(trainer_arguments, settings)
        return
    relaunch("train", argv, settings)
    arguments = trainer_arguments(settings)
    say_if_on_cpu(arguments["args"])
    trainer = build_trainer(arguments)
    train_and_save(trainer)
    trainer.accelerator.print(f"Saved to {printable(trainer.args.output_dir)}")
