"""The job of `trl-papo train`."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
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
from trl_papo.models.prompts import for_tokenizer, say_if_plain
from trl_papo.option import Settings, build
from trl_papo.preflight import resolve_rewards
from trl_papo.replacing import replaced
from trl_papo.runs.checkpoints import last_complete_checkpoint, read_manifest
from trl_papo.tasks import Task, TaskOptions
from trl_papo.tasks.calling import check_columns
from trl_papo.tasks.carrying import for_rewards
from trl_papo.tasks.chat_columns import BareOptions
from trl_papo.tasks.mixture import Mixture
from trl_papo.tasks.own_prompts import keyed_prompt_rows, prompt_rows
from trl_papo.tasks.registry import get_task
from trl_papo.trainer import PAPOTrainer
from trl_papo.training.prompts import dataset_digests, give_pictures, prompt_table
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
            trainer.origin.settings["prompt_template"] = self.task.options.prompt_template or getattr(
                self.task, "template", None
            )
        return trainer


def _dataset(
    options: TaskOptions,
    task: Task | None,
    rewards: list[RewardFunc],
    tokenizer: PreTrainedTokenizerBase,
    split: Split,
    by_problem: bool = True,
) -> Dataset:
    """Without `by_problem`, repeated rows are divided one by one, as in some stored runs."""
    if task is None:
        rows = prompt_rows(options, split) if by_problem else keyed_prompt_rows(options, split, id)
        rows = Mixture(options, rewards).scorable(rows, split)
    else:
        with replaced(task, problem=task.problem if by_problem else id):
            rows = [for_rewards(task, row, for_tokenizer(task.prompt(row), tokenizer)) for row in task.rows(split)]
    try:
        return prompt_table(rows)
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:  # Arrow's errors derive from these
        raise PapoError(f"A column of the {split} rows fits no table ({error}). Store such values as text.") from error


def _prompt_digest(dataset: Dataset) -> str | None:
    return dataset_digests(dataset)["training_prompts"]


def _resumed_prompts(args: PAPOConfig) -> str | None:
    """The digest of the training prompts in the checkpoint that will be resumed."""
    resume = args.resume_from_checkpoint
    with suppress(PapoError), warnings.catch_warnings(action="ignore"):  # the trainer will say what is wrong with it
        if path := last_complete_checkpoint(args.output_dir) if resume is True else resume:
            return read_manifest(path)["layout"].get("training_prompts")
    return None


def plan_job(settings: Settings, task: Task | None = None, config_class: type[PAPOConfig] = PAPOConfig) -> TrainingJob:
    """`task` stands in for the one that the settings name."""
    options = build(TaskOptions, settings)
    task = task or (get_task(options) if options.task else None)
    if task is None and options.dataset_name is None:
        raise PapoError("There is nothing to train on: set task, or dataset_name and reward_funcs.")
    model, args = ModelOptions(settings), build(config_class, settings)
    if task is not None and args.metric_for_best_model == "reward" and "metric_for_best_model" not in settings:
        args.metric_for_best_model = "accuracy"
    if "step_sampling" not in settings and (args.lookahead_steps > 1 or (task and task.slow_rewards)):
        args.step_sampling = "per_group" if process_weight(args) else args.step_sampling  # a G-th of the scoring
    args.model_init_kwargs = {**model.load_options, **(args.model_init_kwargs or {})}
    quantization_config = args.model_init_kwargs.pop("quantization_config", None)
    checkpoint = model.open(**args.model_init_kwargs)
    check_output_dir(args.output_dir, checkpoint)
    tokenizer = checkpoint.tokenizer()
    if task is not None:
        give_pictures(task, checkpoint.family)

    rewards = resolve_rewards(settings.get("reward_funcs") or (task.rewards() if task else None), options)
    load = partial(_dataset, options, task, rewards, tokenizer)
    train_dataset, eval_dataset = load("train"), None
    differs = (digest := _resumed_prompts(args)) is not None and digest != _prompt_digest(train_dataset)
    bare = partial(_dataset, BareOptions.of(options), task, rewards, tokenizer)
    repeats, texts = "trains on repeats of its validation rows", "reads only the roles and texts of its chats"
    ways = [(partial(load, by_problem=False), repeats), (bare, texts), (partial(bare, by_problem=False), texts)]
    for way, what in ways if differs else ():
        if digest == _prompt_digest(earlier := way("train")):
            warnings.warn(f"This run {what}, and resumes as it began.", stacklevel=1)
            train_dataset, load = earlier, way
            break
    if (args.eval_strategy != "no" or args.eval_on_start) and not len(eval_dataset := load("validation")):
        raise PapoError(NO_VALIDATION)
    if task is not None and (not settings.get("reward_funcs") or eval_dataset is not None):
        task.check_ready()
    for reward in filter(callable, rewards):
        check_columns(reward, train_dataset.column_names)
    say_if_plain(train_dataset[:1].get("prompt", []), tokenizer, options.as_chat)
    return TrainingJob(
        settings, model, args, task, rewards, train_dataset, eval_dataset, tokenizer, quantization_config
    )
