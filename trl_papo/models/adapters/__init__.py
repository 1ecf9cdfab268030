"""Adapters: loading them whole, the settings of a new one, and what is saved with them."""

import copy
import json
import re
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import MethodType
from typing import TypeAlias

from peft import PeftConfig, PeftModel, get_peft_model_state_dict, load_peft_weights
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils import AuxiliaryTrainingWrapper
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.models.adapters.plain_peft import narrowed, open_in_plain_peft
from trl_papo.models.adapters.targets import matching, warn_of_idle_targets
from trl_papo.models.checkpoints.hub import hub_options, read_json, reading
from trl_papo.models.families.family import Family, family_of

SETTINGS_FILE = "papo_adapter.json"
_FORMAT_VERSION = 1

Model: TypeAlias = PreTrainedModel | PeftModel
WRAPPERS = (BaseTunerLayer, AuxiliaryTrainingWrapper)  # what PEFT puts in a module's place


def base_of(model: Model) -> PreTrainedModel:
    """The model under any adapter and `torch.compile`. An adapter's layers are inside it, so they still apply."""
    model = getattr(model, "_orig_mod", model)
    return model.get_base_model() if isinstance(model, PeftModel) else model


def apply_settings(family: Family, path: str, **kwargs: object) -> None:
    """Gives the base's config what the adapter in `path` was trained with."""
    if (settings := read_json(path, SETTINGS_FILE, **kwargs)) is None:
        return
    if settings.get("format_version") != _FORMAT_VERSION:
        raise PapoError(f"{path}/{SETTINGS_FILE} is from a newer trl-papo; upgrade to open it.")
    if settings.get("block_length") is not None:
        family.remember_block_length(settings["block_length"])
    for key in ("mask_token_id", "vocab_size"):
        if settings.get(key) is not None:
            setattr(family.config, key, settings[key])


def settings_of(config: PreTrainedConfig) -> dict[str, int | None]:
    """Give what `apply_settings` restores."""
    settings = {key: getattr(config, key, None) for key in ("block_length", "mask_token_id", "vocab_size")}
    family = family_of(config)
    return settings | ({"block_length": family.block_length(None, 1)} if family.block_causal else {})


def _save_pretrained(model: PeftModel, save_directory: str, *args: object, **kwargs: object) -> None:
    if kwargs.get("save_embedding_layers") is None:
        kwargs["save_embedding_layers"] = getattr(model, "_papo_saves_embeddings", False)  # PEFT's "auto" asks the hub
    type(model).save_pretrained(model, save_directory, *args, **kwargs)
    if kwargs.get("is_main_process", True):
        folder, name = Path(save_directory), model.active_adapters[0]
        open_in_plain_peft(base_of(model), folder if name == "default" else folder / name)
        for file in (folder / name).glob("adapter_*") if name != "default" else ():
            shutil.copy(file, folder)  # PEFT puts any other name in a folder of its own, where no loader looks
        settings = settings_of(model.config)
        (folder / SETTINGS_FILE).write_text(json.dumps({"format_version": _FORMAT_VERSION, **settings}))


def save_settings_too(model: PeftModel) -> PeftModel:
    """PEFT saves no model config, and the block length, the mask and the vocabulary's size are in that config."""
    model.save_pretrained = MethodType(_save_pretrained, model)
    return model


def fit_base(base: PreTrainedModel, saved: Mapping[str, Tensor]) -> None:
    """Give the base the form that an adapter's weights call for: added tokens, or a module for each expert."""
    embeddings = base.get_input_embeddings()
    name = next(name for name, module in base.named_modules() if module is embeddings)
    stored = (saved.get(f"base_model.model.{name}{part}.weight") for part in ("", ".base_layer"))
    if (rows := next((len(weight) for weight in stored if weight is not None), None)) not in (
        None,
        embeddings.num_embeddings,
    ):
        base.resize_token_embeddings(rows, mean_resizing=False)
    if any(re.search(r"\.experts\.\d+\.", name) for name in saved) and hasattr(base, "separate_experts"):
        base.separate_experts()


def check_weight_names(model: PeftModel, saved: set[str], path: str) -> set[str]:
    """Refuse saved weights that are not just those of the model's adapter. Returns any that belong to the base."""
    wanted = set(get_peft_model_state_dict(model, None, model.active_adapters[0], save_embedding_layers=False))
    for names, problem in (
        (saved - wanted - set(model.state_dict()), "that land nowhere in the model"),
        (wanted - saved, "missing that its own config calls for"),
    ):
        if names:
            raise PapoError(f"The adapter in {path} has {len(names)} weights {problem}, such as {min(names)}.")
    return saved - wanted


def load_adapter(base: PreTrainedModel, path: str, assign: bool = False, **kwargs: object) -> PeftModel:
    """Put a saved adapter on `base`, trainable. PEFT passes over weights that fit nowhere; here they are an error.

    With `assign`, the saved tensors take the place of the model's, and are not copied into them.
    """
    with reading(path, "adapter"):
        weights = load_peft_weights(path, device="cpu", **hub_options(kwargs))
        fit_base(base, weights)
        saved = set(weights)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Found missing adapter keys")
                model = PeftModel.from_pretrained(
                    base, path, is_trainable=True, torch_device="cpu", low_cpu_mem_usage=assign, **hub_options(kwargs)
                )
        except RuntimeError as error:
            raise PapoError(f"The adapter in {path} does not fit its base model: {str(error)[:400]}") from error
    family_of(base.config).check_adapter(base)
    of_the_base = check_weight_names(model, saved, path)
    warn_of_idle_targets(base, model.peft_config["default"])
    model._papo_saves_embeddings = bool(of_the_base)  # it brought a part of the base, which must stay with it
    return save_settings_too(model.eval())


def _check_agrees(model: PeftModel, wanted: PeftConfig) -> None:
    base = base_of(model)
    asks, has = (narrowed(base, each.to_dict()) for each in (wanted, model.peft_config[model.active_adapters[0]]))
    names = ("peft_type", "r", "lora_alpha", "use_rslora", "use_dora", "modules_to_save")
    pairs: dict[str, tuple] = {name: (asks.get(name) or None, has.get(name) or None) for name in names}
    if asks.get("target_modules"):
        both = (asks["target_modules"], has.get("target_modules") or ())
        pairs["target_modules"] = tuple(
            each if isinstance(each, str) else sorted(matching(base, each)) for each in both
        )
    for name, (asked, saved) in pairs.items():
        if asked != saved:
            raise PapoError(
                f"The LoRA setting {name}={asked!r} disagrees with the loaded adapter's {saved!r}. Match it or drop "
                "the LoRA settings to continue this adapter, or run `trl-papo merge` to start a new one on top of it."
            )


def new_adapter_config(model: Model, peft_config: PeftConfig | None) -> PeftConfig | None:
    """The adapter to add for training, with the family's targets by default; None to go on with the model's own."""
    if peft_config is None:
        return None
    if isinstance(model, PeftModel):
        _check_agrees(model, peft_config)
        return None
    peft_config = copy.deepcopy(peft_config)
    if not hasattr(model, "prepare_inputs_for_generation") or peft_config.task_type != "CAUSAL_LM":
        peft_config.task_type = None  # PEFT's wrappers for other tasks need what a masked model lacks
    if getattr(peft_config, "target_modules", ()) is None and not getattr(peft_config, "target_parameters", None):
        usual = family_of(model.config).lora_targets
        peft_config.target_modules = usual if isinstance(usual, str) else set(usual)
    elif getattr(peft_config, "exclude_modules", ()) is None:
        peft_config.exclude_modules = family_of(model.config).lora_excluded
    targets = getattr(peft_config, "target_modules", None)
    if targets and not isinstance(targets, str) and not matching(model, targets):
        raise PapoError(
            f"None of the LoRA targets {sorted(targets)} is a module of {type(model).__name__}. Leave them unset to "
            "get the family's usual ones."
        )
    warn_of_idle_targets(model, peft_config)
    return peft_config
