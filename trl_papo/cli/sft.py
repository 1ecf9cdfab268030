"""`trl-papo sft`: masked supervised fine-tuning from a config."""

import warnings
from typing import Any

from trl import ModelConfig

from trl_papo.cli.launch import LaunchOptions, relaunch
from trl_papo.cli.model_options import ModelOptions, say_if_on_cpu
from trl_papo.cli.parsing import build, parse_settings
from trl_papo.cli.train import train_and_save
from trl_papo.errors import PapoError
from trl_papo.evaluation.prompts import for_tokenizer
from trl_papo.models.loading import Checkpoint
from trl_papo.tasks import Row, TaskOptions, hold_out, sft_examples
from trl_papo.terminal import printable
from trl_papo.training.sft import MaskedSFTConfig, MaskedSFTTrainer, tokenize_examples

SETTINGS = (TaskOptions, LaunchOptions, MaskedSFTConfig, ModelConfig)


def build_sft_trainer(settings: dict[str, Any], examples: list[Row] | None = None) -> MaskedSFTTrainer:
    options, model, args = build(TaskOptions, settings), ModelOptions(settings), build(MaskedSFTConfig, settings)
    if options.task is not None:
        raise PapoError(
            f"task={options.task!r}: sft reads examples, not a task. Set dataset_name, or leave it for s1K."
        )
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
    train, validation = hold_out(range(len(dataset)), options.validation_size if evaluated else 0)
    if evaluated and not validation:
        raise PapoError(
            "There are no validation rows to evaluate on: raise validation_size, or set eval_strategy to no."
        )
    held_out = dataset.select(validation) if evaluated else None
    return MaskedSFTTrainer(
        checkpoint, tokenizer, args, dataset.select(train), held_out, model.peft_config, model.load_options
    )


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
