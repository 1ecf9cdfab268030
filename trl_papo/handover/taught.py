"""Keeps a model's form of prompt when it is trained further."""

import os
import warnings

from transformers import TrainingArguments

from trl_papo.handover.describing import memory_of
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.option import Settings
from trl_papo.runs.memory import RunMemory


def template_kwargs_for(args: TrainingArguments, start: Checkpoint | str) -> Settings | None:
    """Give a run's `chat_template_kwargs`. Left unset, they are those that its starting model was trained with.

    Args:
        args: The run's settings.
        start: The starting model's files, or the `name_or_path` of one that is loaded already.
    """
    if isinstance(start, Checkpoint):
        memory = memory_of(start.sources[0], start.options.get("revision"))
    else:
        memory = memory_of(start) if os.path.isdir(start) else RunMemory()
    given, taught = args.chat_template_kwargs, memory.pick("chat_template_kwargs").get("chat_template_kwargs")
    if given is None and taught:
        resumed = args.output_dir if args.resume_from_checkpoint is True else args.resume_from_checkpoint
        begun = RunMemory.of(str(resumed)) if resumed else RunMemory()
        if not begun.settings or begun.pick("chat_template_kwargs"):  # a run that began with none goes on so
            given = taught
    if memory.settings and (given or {}) != (taught or {}) and args.process_index == 0:
        warnings.warn(
            f"The model was trained with chat_template_kwargs={taught or {}}, and this run has {given or {}}, so its "
            "prompts may have another form. A new run that leaves the setting unset keeps the model's.",
            stacklevel=1,
        )
    return given
