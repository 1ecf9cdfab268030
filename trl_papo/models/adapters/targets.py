"""A setting that names a module and matches none is passed over in silence by PEFT and transformers. Not here."""

import re
import warnings
from collections.abc import Collection

from peft import PeftConfig
from peft.tuners.tuners_utils import check_target_module_exists
from torch import nn

_BY_ENDING = ("target_modules", "exclude_modules", "modules_to_save", "feedforward_modules", "target_parameters")
_BY_PATTERN = ("rank_pattern", "alpha_pattern")
_STACKED_IN = {"gate_proj": "gate_up_proj", "up_proj": "gate_up_proj", "down_proj": "down_proj"}


def _unwrapped(name: str) -> str:
    """Return the name that a part had before an adapter wrapped it."""
    return name.replace(".base_layer", "").replace(".original_module", "")


def _names(model: nn.Module) -> list[str]:
    return [_unwrapped(name) for parts in (model.named_modules(), model.named_parameters()) for name, _ in parts]


def routed_projections(model: nn.Module) -> dict[str, str]:
    """Map each expert's linear layers, as the family's own code names them, to the stacked weight that holds them."""
    return {
        f"{name}.{number}.{projection}": f"{name}.{stacked}"
        for name, module in ((_unwrapped(name), module) for name, module in model.named_modules())
        if name.endswith(".experts") and isinstance(getattr(module, "gate_up_proj", None), nn.Parameter)
        for number in range(module.num_experts)
        for projection, stacked in _STACKED_IN.items()
    }


def is_named(name: str, target: str) -> bool:
    return name == target or name.endswith(f".{target}")


def _among(names: list[str], targets: Collection[str]) -> set[str]:
    return {target for target in targets if any(is_named(name, target) for name in names)}


def matching(model: nn.Module, targets: Collection[str]) -> set[str]:
    """Return the LoRA targets that name a part of the model. Those that name routed experts have their own warning."""
    return _among([*_names(model), *routed_projections(model)], targets)


def _is_found(pattern: str, names: list[str]) -> bool:
    try:
        return any(re.search(pattern, name) for name in names)
    except re.error:
        return False


def warn_of_idle(model: nn.Module, setting: str, idle: Collection[object]) -> None:
    if idle:
        warnings.warn(
            f"In {setting}, {sorted(idle, key=str)} match no module of {type(model).__name__}, and have no effect.",
            stacklevel=3,
        )


def warn_of_idle_patterns(model: nn.Module, setting: str, patterns: str | Collection[str] | None) -> None:
    """For a setting whose entries are parts of names, or regular expressions."""
    names, listed = _names(model), [patterns] if isinstance(patterns, str) else patterns or []
    idle = [each for each in listed if each != "all-linear" and not _is_found(each, names)]
    warn_of_idle(model, setting, idle)


def warn_of_idle_targets(model: nn.Module, config: PeftConfig) -> None:
    for setting in (*_BY_ENDING, "trainable_token_indices"):
        targets = getattr(config, setting, None)
        if isinstance(targets, str):
            warn_of_idle_patterns(model, setting, targets if targets == "all-linear" else f"^(?:{targets})$")
        elif targets and (setting in _BY_ENDING or isinstance(targets, dict)):
            found = matching(model, targets) if setting == "target_modules" else _among(_names(model), targets)
            # PEFT adds the last two for a classifier's head.
            warn_of_idle(model, setting, set(targets) - found - {"classifier", "score"})
    for setting in _BY_PATTERN:
        keys = getattr(config, setting, None) or ()
        warn_of_idle(model, setting, [key for key in keys if not _is_found(rf"^(.*\.)?({key})$", _names(model))])
    if (layers := getattr(config, "layers_to_transform", None)) is not None:
        listed = [layers] if isinstance(layers, int) else layers
        warn_of_idle(
            model, "layers_to_transform", [n for n in listed if not any(f".{n}." in each for each in _names(model))]
        )


def warn_of_frozen_experts(model: nn.Module, config: PeftConfig) -> None:
    """Say so if the targets that a user chose would reach routed experts in the family's own code, and here do not."""
    if not (targets := getattr(config, "target_modules", None)):
        return
    covered = getattr(config, "target_parameters", None) or ()
    missed = {
        f"experts.{stacked.rpartition('.')[2]}"
        for name, stacked in routed_projections(model).items()
        if targets == "all-linear" or check_target_module_exists(config, name)
        if not any(is_named(stacked, target) for target in covered)
    }
    if missed:
        warnings.warn(
            f"The LoRA targets {targets if isinstance(targets, str) else sorted(targets)!r} do not reach the routed "
            "experts, which stay frozen: here they are stacked weights and not linear layers. To adapt them, add "
            f"`--lora_target_parameters {' '.join(sorted(missed))} --lora_dropout 0` (LoraConfig's target_parameters). "
            "To leave them frozen, leave the targets unset.",
            stacklevel=3,
        )
