"""The job of `trl-papo sft`."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

from datasets import Dataset

from trl_papo.bridge.trackers import check_trackers
from trl_papo.data.digests import training_digests
from trl_papo.data.splits import hold_out
from trl_papo.errors import PapoError
from trl_papo.handover.taught import template_kwargs_for
from trl_papo.jobs.model_options import ModelOptions
from trl_papo.jobs.running import NO_VALIDATION, check_output_dir, record_job
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.prompts import say_if_plain
from trl_papo.option import Settings, build
from trl_papo.runs.checkpoints import last_complete_checkpoint, read_manifest
from trl_papo.runs.memory import RunMemory
from trl_papo.sft import MaskedSFTTrainer
from trl_papo.tasks import Row, TaskOptions
from trl_papo.tasks.lessons import Lesson, read_lessons
from trl_papo.tasks.registry import get_task
from trl_papo.tasks.sft_data import S1K, sft_examples, task_examples
from trl_papo.training.examples import Example, ExampleMaker
from trl_papo.training.prompts import give_pictures, problem_digests
from trl_papo.training.sft import MaskedSFTConfig

# A run keeps the way in which its examples were first made, as `examples_version`.
_BY_ROW = 1  # as the next, but repeats of a held-out prompt are trained on
_VERBATIM = 2  # a row's last reply, as its bare text
_AS_WRITTEN = 3  # every reply, as the chat template writes it


@dataclass(frozen=True)
class SFTJob:
    """All that the trainer of `sft` is built from. No weights are loaded yet."""

    settings: Settings
    model: ModelOptions
    checkpoint: Checkpoint
    maker: ExampleMaker
    train: list[tuple[Lesson, list[Example]]]
    validation: list[Example]
    own_data: str | None  # what is read where the settings name no data
    recorded: Settings  # for the run's records

    def trainer(self) -> MaskedSFTTrainer:
        train = _table([example for _, examples in self.train for example in examples])
        validation = _table(self.validation) if self.validation else None
        model, maker = self.model, self.maker
        trainer = MaskedSFTTrainer(
            self.checkpoint, maker.tokenizer, maker.args, train, validation, model.peft_config, model.load_options
        )
        record_job(trainer, self.settings, self.own_data, self.settings.get("task"))
        trainer.origin.settings |= self.recorded
        return trainer

    def dry_run(self) -> str:
        """Show what would be trained on: the counts, and the first row with each of its trained parts marked."""
        lesson, examples = self.train[0]
        every = [example for _, each in self.train for example in each]
        lines = [
            f"Model: {self.model.path} ({self.maker.family.name})",
            f"{len(self.train):,} training rows give {len(every):,} examples, one for each trained reply; "
            f"{len(self.validation):,} more are held out",
            f"{sum(len(each.response_ids) for each in every):,} tokens are trained, and the longest example has "
            f"{max(len(each.prompt_ids) + len(each.response_ids) for each in every):,}",
            "",
            f"The first row ({lesson.where}), as the model reads it. Only the text between ⟦ and ⟧ is trained.",
        ]
        for number, example in enumerate(examples, start=1):
            response = self.maker.tokenizer.decode(example.response_ids)
            text = f"{self.maker.images.shown(example.prompt_ids)}⟦{response}⟧"
            lines += ["", f"Example {number} of {len(examples)}", *(f"  | {line}" for line in text.split("\n"))]
        return "\n".join([*lines, "", "The checks passed. No weights were loaded."])


def _table(examples: list[Example]) -> Dataset:
    return Dataset.from_list(list(map(vars, examples)))


def _examples_version(args: MaskedSFTConfig) -> int:
    """Say how the checkpoint that will be resumed had its examples made. A new run has the newest way."""
    resume = args.resume_from_checkpoint
    with suppress(PapoError), warnings.catch_warnings(action="ignore"):  # the trainer will say what is wrong with it
        if path := last_complete_checkpoint(args.output_dir) if resume is True else resume:
            if saved := read_manifest(path).get("settings"):
                return saved.get("examples_version", _VERBATIM)
            saved = RunMemory.of(path).settings
            is_first = saved.get("examples_version") == _BY_ROW or (saved and "prompt_format" not in saved)
            return _BY_ROW if is_first else _VERBATIM
    return _AS_WRITTEN


def _lessons(examples: list[Row], name: str = "example") -> list[Lesson]:
    return [Lesson.of(example, f"{name} {number}") for number, example in enumerate(examples, start=1)]


def plan_sft(settings: Settings, examples: list[Row] | None = None) -> SFTJob:
    """Read and check all but the weights. `examples` stand in for the data that the settings name."""
    options, model, args = build(TaskOptions, settings), ModelOptions(settings), build(MaskedSFTConfig, settings)
    check_trackers(args)
    checkpoint = model.open()
    check_output_dir(args.output_dir, checkpoint)
    tokenizer, family, version = checkpoint.tokenizer(), checkpoint.family, _examples_version(args)
    special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
    if args.block_length is not None and not family.block_causal:
        raise PapoError(f"block_length has no effect on SFT of {family.name}; leave it unset.")
    if version == _AS_WRITTEN:
        args.chat_template_kwargs = template_kwargs_for(args, checkpoint)
    elif args.chat_template_kwargs or args.completion_only_loss is False:
        raise PapoError(
            "This run began before sft took chat_template_kwargs and completion_only_loss, and resumes with the "
            "examples that it began with. Leave both unset, or start a new run."
        )
    maker = ExampleMaker(tokenizer, family, special, args, verbatim=version != _AS_WRITTEN)

    evaluated = args.eval_strategy != "no" or args.eval_on_start
    recorded: Settings = {}
    own_data: str | None = None if examples else S1K
    if options.task and not examples:
        give_pictures(task := get_task(options), family)
        trained, held_out = task_examples(task)
        train, held = _lessons(trained), _lessons(held_out if evaluated else [], "validation example")
        own_data, recorded = task.training_data, problem_digests(task, tokenizer)
    else:
        if examples or maker.verbatim:
            lessons = _lessons(examples or sft_examples(options, family.takes_images))
        else:
            lessons = read_lessons(options, family.takes_images)
        size = options.validation_size if evaluated else 0
        train, held = hold_out(lessons, size, id if version == _BY_ROW else Lesson.problem)
    if train[0].is_text:
        say_if_plain([train[0].messages[0]["content"]], tokenizer, options.as_chat)
    if maker.verbatim and not maker.is_text(train[0]):
        warnings.warn(
            "This run trains on the bare text of each chat's last reply, and resumes as it began.", stacklevel=1
        )

    made = maker.examples(train + held, "any" if options.skip_unreadable_rows else "none")
    taught = [(lesson, each) for lesson, each in zip(train, made, strict=False) if each]
    if not taught:
        raise PapoError("No reply is left to train on: the chat template writes none of them.")
    validation = [example for each in made[len(train) :] for example in each]
    if not maker.verbatim:  # chats that differ may still begin alike
        seen = {hash(tuple(example.prompt_ids)) for _, each in taught for example in each}
        validation = [example for example in validation if hash(tuple(example.prompt_ids)) not in seen]
    if evaluated and not validation:
        raise PapoError(NO_VALIDATION)
    recorded |= {"training_rows": training_digests(lesson.as_row() for lesson in train)["training_rows"]}
    recorded |= {"prompt_format": "text" if maker.is_text(train[0]) else "chat", "examples_version": version}
    return SFTJob(settings, model, checkpoint, maker, taught, validation, own_data, recorded)


def build_sft_trainer(settings: Settings, examples: list[Row] | None = None) -> MaskedSFTTrainer:
    return plan_sft(settings, examples).trainer()
