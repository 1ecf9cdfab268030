"""The job of `trl-papo sft`."""

import warnings

from trl_papo.data.splits import hold_out
from trl_papo.errors import PapoError
from trl_papo.jobs.model_options import ModelOptions
from trl_papo.jobs.running import NO_VALIDATION, check_output_dir, record_job
from trl_papo.models.prompts import for_tokenizer
from trl_papo.option import Settings, build
from trl_papo.sft import MaskedSFTTrainer
from trl_papo.tasks import Row, TaskOptions
from trl_papo.tasks.registry import get_task
from trl_papo.tasks.sft_data import S1K, sft_examples
from trl_papo.training.sft import MaskedSFTConfig, tokenize_examples


def build_sft_trainer(settings: Settings, examples: list[Row] | None = None) -> MaskedSFTTrainer:
    options, model, args = build(TaskOptions, settings), ModelOptions(settings), build(MaskedSFTConfig, settings)
    checkpoint = model.open()
    check_output_dir(args.output_dir, checkpoint)
    tokenizer = checkpoint.tokenizer()
    special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
    if args.block_length is not None and not checkpoint.family.block_causal:
        raise PapoError(f"block_length has no effect on SFT of {checkpoint.family.name}; leave it unset.")
    own_data = None if examples else get_task(options).training_data if options.task else S1K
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
        raise PapoError(NO_VALIDATION)
    held_out = dataset.select(validation) if evaluated else None
    trainer = MaskedSFTTrainer(
        checkpoint, tokenizer, args, dataset.select(train), held_out, model.peft_config, model.load_options
    )

    record_job(trainer, settings, own_data, options.task)
    return trainer
