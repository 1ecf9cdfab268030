"""The job of `trl-papo train`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from datasets import Dataset
from transformers import BitsAndBytesConfig, PreTrainedTokenizerBase, TrainerCallback

from trl_papo.config import PAPOConfig, process_weight
from trl_papo.data.splits import Split
from trl_papo.errors import PapoError
from trl_papo.jobs.model_options import ModelOptions
from trl_papo.jobs.running import NO_VALIDATION, check_output_dir, record_job
from trl_papo.jobs.task_trainer import TaskTrainer
from trl_papo.models.prompts import for_tokenizer
from trl_papo.option import Settings, build
from trl_papo.preflight import resolve_rewards
from trl_papo.tasks import Task, TaskOptions
from trl_papo.tasks.own_prompts import prompt_rows
from trl_papo.tasks.registry import get_task
from trl_papo.trainer import PAPOTrainer
from trl_papo.training.rewards import RewardFunc


@dataclass(frozen=True)
class TrainingJob:
    """All that a trainer is built from. No weights are loaded yet."""

    settings: Settings
    model: ModelOptions
    args: PAPOConfig
    task: Task | None
    rewards: list[RewardFunc]
    train_dataset: Dataset
    eval_dataset: Dataset | None
    tokenizer: PreTrainedTokenizerBase
    quantization_config: BitsAndBytesConfig | None

    def trainer(self, callbacks: Sequence[TrainerCallback] = ()) -> PAPOTrainer:
        make = PAPOTrainer if self.task is None else partial(TaskTrainer, task=self.task)
        trainer = make(
            self.model.path,
            self.rewards,
            self.args,
            self.train_dataset,
            self.eval_dataset,
            self.tokenizer,
            callbacks=list(callbacks),
            quantization_config=self.quantization_config,
            peft_config=self.model.peft_config,
        )
        if self.task is None:
            record_job(trainer, self.settings, None, None)
        else:
            record_job(trainer, self.settings, self.task.training_data, self.task.name)
            trainer.origin.settings["prompt_template"] = self.task.options.prompt_template or self.task.template
        return trainer


def plan_job(settings: Settings, task: Task | None = None, config_class: type[PAPOConfig] = PAPOConfig) -> TrainingJob:
    """`task` stands in for the one that the settings name."""
    options = build(TaskOptions, settings)
    task = task or (get_task(options) if options.task else None)
    if task is None and options.dataset_name is None:
        raise PapoError("There is nothing to train on: set task, or dataset_name and reward_funcs.")
    model, args = ModelOptions(settings), build(config_class, settings)
    if "step_sampling" not in settings and (args.lookahead_steps > 1 or (task and task.slow_rewards)):
        args.step_sampling = "per_group" if process_weight(args) else args.step_sampling  # a G-th of the scoring
    args.model_init_kwargs = {**model.load_options, **(args.model_init_kwargs or {})}
    quantization_config = args.model_init_kwargs.pop("quantization_config", None)
    checkpoint = model.open(**args.model_init_kwargs)
    check_output_dir(args.output_dir, checkpoint)
    tokenizer = checkpoint.tokenizer()

    def dataset(split: Split) -> Dataset:
        if task is None:
            return Dataset.from_list(prompt_rows(options, split))
        return Dataset.from_list(
            [{**row, "prompt": for_tokenizer(task.prompt(row), tokenizer)} for row in task.rows(split)]
        )

    train_dataset, eval_dataset = dataset("train"), None
    if (args.eval_strategy != "no" or args.eval_on_start) and not len(eval_dataset := dataset("validation")):
        raise PapoError(NO_VALIDATION)
    if task is not None and (not settings.get("reward_funcs") or eval_dataset is not None):
        task.check_ready()
    rewards = resolve_rewards(settings.get("reward_funcs") or (task.rewards() if task else None), options)
    return TrainingJob(
        settings, model, args, task, rewards, train_dataset, eval_dataset, tokenizer, quantization_config
    )
