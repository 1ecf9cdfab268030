"""From a command's settings to a trainer. `train`, `sft` and `demo` all come through here."""

import warnings
from typing import Any

from datasets import Dataset

from trl_papo.cli.model_options import ModelOptions
from trl_papo.cli.parsing import build
from trl_papo.config import PAPOConfig, process_weight
from trl_papo.errors import PapoError
from trl_papo.evaluation.prompts import for_tokenizer
from trl_papo.models.loading import Checkpoint
from trl_papo.tasks import Row, Task, TaskOptions, get_task, hold_out, prompt_rows, sft_examples
from trl_papo.tasks.sources import Split
from trl_papo.trainer import PAPOTrainer
from trl_papo.training.plan import check_output_dir, resolve_rewards
from trl_papo.training.sft import MaskedSFTConfig, MaskedSFTTrainer, tokenize_examples
from trl_papo.training.task_trainer import TaskTrainer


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


def build_sft_trainer(settings: dict[str, Any], examples: list[Row] | None = None) -> MaskedSFTTrainer:
    options, model, args = build(TaskOptions, settings), ModelOptions(settings), build(MaskedSFTConfig, settings)
    check_output_dir(args.output_dir)
    checkpoint = Checkpoint.open(model.path, **model.load_options)
    tokenizer = checkpoint.tokenizer()
    special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
    if args.block_length is not None and not checkpoint.family.block_causal:
        raise PapoError(f"block_length has no effect on SFT of {checkpoint.family.name}; leave it unset.")
    examples = [
        {**example, "prompt": for_tokenizer(example["prompt"], tokenizer)}
        for example in examples or sft_examples(options)
    ]
    evaluated = args.eval_strategy != "no" or args.eval_on_start
    dataset, cut = tokenize_examples(examples, tokenizer, checkpoint.family, special, args)
    if cut:
        warnings.warn(f"{cut} of {len(dataset)} responses are too long for max_length, and are cut.", stacklevel=1)
    # A task's validation rows are always held out, because `train` and `eval` take them for unseen.
    train, validation = hold_out(range(len(dataset)), options.validation_size if evaluated or options.task else 0)
    if evaluated and not validation:
        raise PapoError(
            "There are no validation rows to evaluate on: raise validation_size, or set eval_strategy to no."
        )
    held_out = dataset.select(validation) if evaluated else None
    return MaskedSFTTrainer(
        checkpoint, tokenizer, args, dataset.select(train), held_out, model.peft_config, model.load_options
    )
