"""The job of `trl-papo sft`."""

import warnings

from datasets import Dataset

from trl_papo.bridge.trackers import check_trackers
from trl_papo.data.digests import training_digests
from trl_papo.data.splits import hold_out, row_key
from trl_papo.errors import PapoError
from trl_papo.jobs.model_options import ModelOptions
from trl_papo.jobs.running import NO_VALIDATION, check_output_dir, record_job
from trl_papo.models.prompts import for_tokenizer, prompt_format, say_if_plain
from trl_papo.option import Settings, build
from trl_papo.sft import MaskedSFTTrainer
from trl_papo.tasks import Row, TaskOptions
from trl_papo.tasks.registry import get_task
from trl_papo.tasks.sft_data import S1K, sft_examples, task_examples
from trl_papo.training.prompts import problem_digests
from trl_papo.training.sft import MaskedSFTConfig, tokenize_examples


def build_sft_trainer(settings: Settings, examples: list[Row] | None = None) -> MaskedSFTTrainer:
    options, model, args = build(TaskOptions, settings), ModelOptions(settings), build(MaskedSFTConfig, settings)
    check_trackers(args)
    checkpoint = model.open()
    check_output_dir(args.output_dir, checkpoint)
    tokenizer = checkpoint.tokenizer()
    special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
    if args.block_length is not None and not checkpoint.family.block_causal:
        raise PapoError(f"block_length has no effect on SFT of {checkpoint.family.name}; leave it unset.")
    evaluated = args.eval_strategy != "no" or args.eval_on_start
    own_data: str | None
    digests: dict[str, str | None] = {}
    if options.task and not examples:
        task = get_task(options)
        task.keeps_images = checkpoint.family.takes_images
        (train, validation), own_data = task_examples(task), task.training_data
        digests = problem_digests(task, tokenizer)
    else:
        own_data, size = None if examples else S1K, options.validation_size if evaluated else 0
        train, validation = hold_out(examples or sft_examples(options, checkpoint.family.takes_images), size, row_key)
    if evaluated and not validation:
        raise PapoError(NO_VALIDATION)
    say_if_plain([row["prompt"] for row in train[:1]], tokenizer, options.as_chat)

    def dataset(rows: list[Row]) -> Dataset:
        rows = [{**row, "prompt": for_tokenizer(row["prompt"], tokenizer)} for row in rows]
        tokenized, cut = tokenize_examples(rows, tokenizer, checkpoint.family, special, args)
        if cut:
            warnings.warn(f"{cut} of {len(rows)} responses are too long for max_length, and are cut.", stacklevel=1)
        return tokenized

    datasets = dataset(train), dataset(validation) if evaluated else None
    trainer = MaskedSFTTrainer(checkpoint, tokenizer, args, *datasets, model.peft_config, model.load_options)
    record_job(trainer, settings, own_data, options.task)
    trainer.origin.settings |= digests | {"training_rows": training_digests(train)["training_rows"]}
    trainer.origin.settings["prompt_format"] = prompt_format(for_tokenizer(train[0]["prompt"], tokenizer))
    return trainer
