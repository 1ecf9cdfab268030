"""LoRA adapters: loading them whole, adding new ones, and keeping the block length with them."""

import copy
import json
import warnings
from collections.abc import Collection
from pathlib import Path
from types import MethodType
from typing import TypeAlias

from peft import LoraConfig, PeftConfig, PeftModel, get_peft_model_state_dict, load_peft_weights
from transformers import PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.models.family import family_of
from trl_papo.models.hub import hub_options, read_json, reading

SETTINGS_FILE = "papo_adapter.json"
_FORMAT_VERSION = 1

Model: TypeAlias = PreTrainedModel | PeftModel


def base_of(model: Model) -> PreTrainedModel:
    """The model under any adapter and `torch.compile`. An adapter's layers are inside it, so they still apply."""
    model = getattr(model, "_orig_mod", model)
    return model.get_base_model() if isinstance(model, PeftModel) else model


def read_block_length(path: str, **kwargs: object) -> int | None:
    settings = read_json(path, SETTINGS_FILE, **kwargs)
    if settings is not None and settings.get("format_version") != _FORMAT_VERSION:
        raise PapoError(f"{path}/{SETTINGS_FILE} is from a newer trl-papo; upgrade to open it.")
    return None if settings is None else settings["block_length"]


def _save_pretrained(model: PeftModel, save_directory: str, *args: object, **kwargs: object) -> None:
    if kwargs.get("save_embedding_layers") is None:
        kwargs["save_embedding_layers"] = False  # PEFT's "auto" asks the hub, and the vocabulary is never resized here
    type(model).save_pretrained(model, save_directory, *args, **kwargs)
    block_length = getattr(model.config, "block_length", None)
    if block_length is not None and kwargs.get("is_main_process", True):
        settings = {"format_version": _FORMAT_VERSION, "block_length": block_length}
        Path(save_directory, SETTINGS_FILE).write_text(json.dumps(settings))


def save_block_length_too(model: PeftModel) -> PeftModel:
    """PEFT saves no model config, and a block-diffusion model's block length is in that config."""
    model.save_pretrained = MethodType(_save_pretrained, model)
    return model


def load_adapter(base: PreTrainedModel, path: str, **kwargs: object) -> PeftModel:
    """Put a saved adapter on `base`, trainable. PEFT passes over weights that fit nowhere; here they are an error."""
    with reading(path, "adapter"):
        saved = set(load_peft_weights(path, device="cpu", **hub_options(kwargs)))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Found missing adapter keys")
                model = PeftModel.from_pretrained(
                    base, path, is_trainable=True, torch_device="cpu", **hub_options(kwargs)
                )
        except RuntimeError as error:
            raise PapoError(f"The adapter in {path} does not fit its base model: {str(error)[:400]}") from error
    wanted = set(get_peft_model_state_dict(model, save_embedding_layers=False))
    for names, problem in (
        (saved - wanted - set(model.state_dict()), "that land nowhere in the model"),
        (wanted - saved, "missing that its own config calls for"),
    ):
        if names:
            raise PapoError(f"The adapter in {path} has {len(names)} weights {problem}, such as {min(names)}.")
    _warn_of_idle_targets(base, model.peft_config["default"].target_modules)
    return save_block_length_too(model.eval())


def _matching(model: Model, targets: Collection[str]) -> set[str]:
    """Those of a list of LoRA targets that name a module."""
    names = [name for name, _ in model.named_modules()]
    return {target for target in targets if any(name == target or name.endswith(f".{target}") for name in names)}


def _warn_of_idle_targets(model: Model, targets: Collection[str] | None) -> None:
    if targets and not isinstance(targets, str) and (idle := sorted(set(targets) - _matching(model, targets))):
        warnings.warn(
            f"The LoRA targets {idle} match no module of {type(model).__name__}, so nothing is trained there.",
            stacklevel=3,
        )


def _check_agrees(model: PeftModel, wanted: PeftConfig) -> None:
    have = model.peft_config[model.active_adapter]
    names = ("peft_type", "r", "lora_alpha", "use_rslora", "use_dora", "modules_to_save")
    pairs: dict[str, tuple] = {
        name: (getattr(wanted, name, None) or None, getattr(have, name, None) or None) for name in names
    }
    if getattr(wanted, "target_modules", None):
        both = (
            targets if isinstance(targets, str) else sorted(_matching(base_of(model), targets))
            for targets in (wanted.target_modules, have.target_modules)
        )
        pairs["target_modules"] = tuple(both)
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
    if peft_config.is_prompt_learning:
        raise PapoError("Prompt-learning adapters add tokens that rollouts would not see; use LoRA.")
    if not model.can_generate():
        peft_config.task_type = None  # PEFT's causal wrapper needs methods that a masked model lacks
    if isinstance(peft_config, LoraConfig) and peft_config.target_modules is None:
        usual = family_of(model.config).lora_targets
        peft_config.target_modules = usual if isinstance(usual, str) else set(usual)
    targets = getattr(peft_config, "target_modules", None)
    if targets and not isinstance(targets, str) and not _matching(model, targets):
        raise PapoError(
            f"None of the LoRA targets {sorted(targets)} is a module of {type(model).__name__}. Leave them unset to "
            "get the family's usual ones."
        )
    _warn_of_idle_targets(model, targets)
    return peft_config
