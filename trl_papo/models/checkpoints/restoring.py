"""Puts a checkpoint's weights back into the model that is being trained, and accounts for every one of them."""

import copy
import re
from collections.abc import Collection, Iterator
from contextlib import suppress

import torch
from peft import PeftModel, load_peft_weights, set_peft_model_state_dict
from transformers import PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.models.adapters import SETTINGS_FILE, Model, base_of, check_weight_names, settings_of
from trl_papo.models.adapters.adapter_checks import config_changes
from trl_papo.models.adapters.plain_peft import narrowed
from trl_papo.models.checkpoints.hub import read_json, reading
from trl_papo.models.checkpoints.loading import Checkpoint, read_config
from trl_papo.models.checkpoints.weight_files import stored_weights
from trl_papo.runs.settings import plain

# These say where an adapter came from or how it is run, or choose modules, which the weights' names show better.
_NO_PART_OF_THE_ADAPTER = re.compile(
    r".*dropout|base_model_name_or_path|revision|peft_version|auto_mapping|task_type|inference_mode|runtime_config"
    r"|target_modules|exclude_modules|layers_to_transform|layers_pattern|rank_pattern"
)


def check_accounted(stored: Collection[str], wanted: Collection[str], place: object) -> None:
    """Refuse a file unless it holds just the weights that are wanted from it."""
    for names, problem in (
        (set(wanted) - set(stored), "lacks {} weights of this model"),
        (set(stored) - set(wanted), "holds {} weights that this model has no place for"),
    ):
        if names:
            raise PapoError(f"{place} {problem.format(len(names))}, such as {min(names)}. Was it saved from another?")


def changes_of_meaning(model: Model, checkpoint: str) -> Iterator[tuple[str, object, object]]:
    """Find the settings under which the checkpoint's weights would compute something else in this model.

    Yields:
        A setting's name, its value in the checkpoint, and its value in the model.
    """
    model, base = getattr(model, "_orig_mod", model), base_of(model)
    adapter = read_json(checkpoint, "adapter_config.json")
    if (adapter is not None) != isinstance(model, PeftModel):
        yield "use_peft", adapter is not None, adapter is None
        return
    if adapter is None:
        yield from ((name, *values) for name, values in config_changes(base, checkpoint).items())
        saved = dict(settings_of(read_config(checkpoint, {})))
        with suppress(PapoError):  # a config that is the base's own may leave the mask to the tokenizer
            if (stored := Checkpoint.open(checkpoint)).family.masks:
                saved["mask_token_id"] = stored.special_tokens(stored.tokenizer(), None).mask
    else:
        yield from _adapter_changes(model, adapter, checkpoint)
        saved = read_json(checkpoint, SETTINGS_FILE) or {}
    for name, own in settings_of(base.config).items():
        if saved.get(name) not in (None, own):
            yield name, saved[name], own


def _adapter_changes(
    model: PeftModel, saved: dict[str, object], checkpoint: str
) -> Iterator[tuple[str, object, object]]:
    def comparable(value: object) -> object:
        return sorted(value, key=str) if isinstance(value, list) else value

    own = plain(model.peft_config[model.active_adapters[0]].to_dict())
    saved, own = (narrowed(base_of(model), each) for each in (saved, own))  # as saving spells them
    changed = [name for name in saved if name in own and comparable(saved[name]) != comparable(own[name])]
    yield from ((name, saved[name], own[name]) for name in changed if not _NO_PART_OF_THE_ADAPTER.fullmatch(name))
    try:
        with reading(checkpoint, "adapter"):
            check_weight_names(model, set(load_peft_weights(checkpoint, device="cpu")), checkpoint)
    except PapoError:
        if "target_modules" not in changed:
            raise
        yield "target_modules", saved["target_modules"], own["target_modules"]


def restore_weights(model: Model, checkpoint: str) -> None:
    """Load a checkpoint into the model in place. `Trainer` would pass over weights whose stored names differ."""
    model = getattr(model, "_orig_mod", model)
    if not isinstance(model, PeftModel):
        _restore_whole(model, checkpoint)
        return
    with reading(checkpoint, "adapter"):
        weights = load_peft_weights(checkpoint, device="cpu")
    check_weight_names(model, set(weights), checkpoint)
    set_peft_model_state_dict(model, weights, model.active_adapters[0])


@torch.no_grad()
def _restore_whole(model: PreTrainedModel, checkpoint: str) -> None:
    live, headers = model.state_dict(keep_vars=True), dict(stored_weights(checkpoint, "meta"))
    if headers.keys() <= live.keys():
        names, weights = set(headers), stored_weights(checkpoint)
    else:  # the family stores weights in another form than it computes with, as it does experts
        widest = max((each.dtype for each in headers.values() if each.dim() > 1), key=lambda dtype: dtype.itemsize)
        with reading(checkpoint, "weights"):
            read, info = type(model).from_pretrained(
                checkpoint, config=copy.deepcopy(model.config), dtype=widest, output_loading_info=True
            )
        check_accounted(info["unexpected_keys"], info["missing_keys"], checkpoint)
        names, weights = set(read.state_dict()), iter(read.state_dict().items())
    reached = {id(live[name]) for name in names & live.keys()}  # tied weights are stored once
    check_accounted(names, [name for name in live if name in names or id(live[name]) not in reached], checkpoint)
    for name, weight in weights:
        if weight.shape != live[name].shape:
            raise PapoError(f"{checkpoint} has {name} of shape {list(weight.shape)}, not {list(live[name].shape)}.")
        live[name].copy_(weight)
