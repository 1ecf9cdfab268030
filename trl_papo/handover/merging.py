"""Writes any run, checkpoint or model as one folder that can be given to others."""

import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import torch
from transformers import PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.handover.base import GENERATION_CONFIG, Base, start_of
from trl_papo.handover.describing import describe_merged
from trl_papo.handover.files import missing_code, restore_files
from trl_papo.handover.folding import Folding
from trl_papo.handover.layout import Layout, empty_model
from trl_papo.handover.weights import whole_weights, write_weights
from trl_papo.models.adapters import apply_settings
from trl_papo.models.checkpoints.hub import find_file, read_json
from trl_papo.models.checkpoints.loading import Checkpoint, read_config
from trl_papo.models.checkpoints.weight_files import WeightFiles, main_dtype
from trl_papo.models.families.family import family_of
from trl_papo.models.layers.decoder import DecoderModel, DiffusionGenerationConfig
from trl_papo.models.tokens import remember_special_tokens


def merge(checkpoint: Checkpoint, folder: Path, name: str, dtype: torch.dtype | None) -> None:
    """Write a model into an empty folder, with its adapter folded in if it has one.

    Args:
        checkpoint: The model or the adapter.
        folder: Where it goes.
        name: What its card calls it.
        dtype: That of the written weights. None keeps the checkpoint's own.
    """
    if getattr(checkpoint.family.config, "quantization_config", None):
        raise PapoError(
            f"The adapter's base, {checkpoint.base}, is quantised, and rounding would undo the merge. Set "
            "base_model_name_or_path in its adapter_config.json to the unquantised model."
            if checkpoint.adapter
            else f"{checkpoint.base} is quantised, and merge writes no such weights. Hand over that folder as it is."
        )
    tokenizer, base = checkpoint.tokenizer(), Base.read(checkpoint.base, **checkpoint.base_options)
    layout = _open(checkpoint.base, checkpoint.base_options)
    model, stored, own = layout.model, main_dtype(layout.files.headers.values()), checkpoint.dtype()
    _warn_of_rounding(dtype or own, stored, checkpoint.adapter is not None)
    if checkpoint.adapter is None:
        weights = whole_weights(layout, _start(checkpoint.base, model))
    else:
        weights = Folding(model, layout.files, checkpoint.adapter, checkpoint.options).weights()
        apply_settings(family_of(model.config), checkpoint.adapter, **checkpoint.options)
    write_weights(folder, weights, layout, dtype or (None if own == stored else own))

    model.config.dtype = dtype or own
    if generation := read_json(checkpoint.base, GENERATION_CONFIG, **checkpoint.base_options):
        model.generation_config = DiffusionGenerationConfig(**generation)
    remember_special_tokens(model, tokenizer)
    model.config.save_pretrained(folder)
    if model.can_generate():
        model.generation_config.to_json_file(folder / GENERATION_CONFIG)
    tokenizer.save_pretrained(folder)
    restore_files(folder, tokenizer, base)
    for companion in checkpoint.family.companions:
        if file := find_file(checkpoint.base, companion, **checkpoint.base_options):
            (folder / companion).parent.mkdir(exist_ok=True)
            shutil.copyfile(file, folder / companion)
    describe_merged(folder, checkpoint, model.config, base, name)
    if missing := missing_code(folder):
        warnings.warn(
            f"The model's code is missing: its config names {', '.join(missing)}. trl-papo needs none. For any other "
            "program, copy the *.py files from the published model, or merge again where the hub can be reached.",
            stacklevel=1,
        )


def _open(path: str, options: dict[str, object]) -> Layout:
    with warnings.catch_warnings(action="ignore"):  # opening the checkpoint has warned of the same things
        model = empty_model(read_config(path, options))
    if not (files := WeightFiles(path, options)).headers:
        raise PapoError(f"{path} holds no weights: it has neither model.safetensors nor pytorch_model.bin, nor shards.")
    layout = Layout(model, files)
    layout.check()
    return layout


def _start(path: str, model: PreTrainedModel) -> Layout | None:
    """The weights that a run began with, where saving may have left some out. They need not be there any more."""
    if (model.config.tie_word_embeddings or not isinstance(model, DecoderModel)) and (start := start_of(path)):
        with suppress(PapoError):
            layout = _open(*start)
            return layout if type(layout.model) is type(model) else None
    return None


def _warn_of_rounding(written: torch.dtype, stored: torch.dtype, has_adapter: bool) -> None:
    if written != torch.float32 and (has_adapter or written != stored):
        name, what = str(written).removeprefix("torch."), "the adapter's changes" if has_adapter else "the weights"
        warnings.warn(f"{name} rounds {what}; --dtype float32 keeps them all.", stacklevel=1)
