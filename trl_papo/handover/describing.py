"""Finds what is known of a model's training, wherever the model lies, and writes it beside the model."""

import re
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from transformers import PreTrainedConfig

from trl_papo.handover.base import Base
from trl_papo.models.adapters.plain_peft import published_class
from trl_papo.models.checkpoints.hub import find_file, locate
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.families.converted import BlockDiffusionConfig
from trl_papo.models.families.family import family_of
from trl_papo.models.layers.decoder import DecoderConfig
from trl_papo.runs import card
from trl_papo.runs.folder import CARD, RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.notes import LOCAL, NOTES_FILE, Notes, public_name
from trl_papo.runs.scores import scores_of
from trl_papo.runs.usage import Usage


def _carried(model: str, **options: object) -> Notes | None:
    return Notes.read(Path(file)) if (file := find_file(model, NOTES_FILE, **options)) else None


def memory_of(model: str, revision: str | None = None) -> RunMemory:
    """Give what a model's run has recorded, or else what has travelled with the model, to a folder or to the hub."""
    memory = RunMemory.of(model := locate(model))
    notes = None if memory.settings else _carried(model, revision=revision)
    return notes.memory if notes and notes.settings else memory


def usage_of(config: PreTrainedConfig, base: Base | None, adapter: Collection[str] | None) -> Usage:
    """Say how a model opens without this package. `adapter` has the names of its adapter's weights, if it has one."""
    family, is_converted = family_of(config), isinstance(config, BlockDiffusionConfig)
    auto_class, needs_merging = published_class(config), None
    if adapter and family.merge_reason:
        needs_merging = family.merge_reason
    elif any(re.search(r"\.experts\.\D", name) for name in adapter or ()):
        needs_merging = "it adapts the experts as stacked weights, which the model's own code does not have"
    elif adapter and base and base.config.vocab_size != config.vocab_size:
        needs_merging = "it was trained with added tokens"
    elif adapter and is_converted and base and base.config.block_length != config.block_length:
        needs_merging = "it was trained at another block length than its base's config gives"
    elif adapter and is_converted and auto_class is None:
        needs_merging = "its base was converted before such models came with code of their own"
    return Usage(
        "AutoModelForCausalLM" if is_converted else auto_class,
        has_code=isinstance(config, DecoderConfig),
        code_is_old=getattr(config, "code_is_old", True),
        masks=family.masks,
        generates=is_converted,
        block_length=family.block_length(None, 1) if family.block_causal else None,
        is_adapter=adapter is not None,
        needs_merging=needs_merging,
    )


def describe_merged(folder: Path, checkpoint: Checkpoint, config: PreTrainedConfig, base: Base, name: str) -> None:
    """Write the notes and the card of a merged model that will be called `name`."""
    path = checkpoint.sources[0]
    if (memory := RunMemory.of(path)).settings:
        notes = replace(Notes.of(memory, RunFolder(Path(path)).trained_steps), scores=scores_of(Path(path), memory))
    elif (carried := _carried(path, **checkpoint.options)) is not None:
        notes = carried
    else:
        notes = Notes(models=[public_name(each) for each in checkpoint.sources])
    notes.write(folder)
    (folder / CARD).write_text(card.whole(name, notes, usage_of(config, base, None), base.licence), "utf-8")
    if str(encoder := notes.settings.get("image_encoder")).startswith(LOCAL):
        warnings.warn(
            f"The run's image_encoder, {str(encoder).removeprefix(LOCAL)}, is a local folder and does not travel. Hand "
            "it over too, and name it with --image_encoder.",
            stacklevel=1,
        )
