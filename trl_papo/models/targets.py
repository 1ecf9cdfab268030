"""A setting that names a module and matches none is passed over in silence by PEFT and transformers. Not here."""

import re
import warnings
from collections.abc import Collection

from peft import PeftConfig
from torch import nn

_BY_ENDING = ("target_modules", "exclude_modules", "modules_to_save", "feedforward_modules", "target_parameters")
_BY_PATTERN = ("rank_pattern", "alpha_pattern")


def _names(model: nn.Module) -> list[str]:
    return [name for parts in (model.named_modules(), model.named_parameters()) for name, _ in parts]


def matching(model: nn.Module, targets: Collection[str]) -> set[str]:
    names = _names(model)
    return {target for target in targets if any(name == target or name.endswith(f".{target}") for name in names)}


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
            # PEFT adds the last two for a classifier's head.
            warn_of_idle(model, setting, set(targets) - matching(model, targets) - {"classifier", "score"})
    for setting in _BY_PATTERN:
        keys = getattr(config, setting, None) or ()
        warn_of_idle(model, setting, [key for key in keys if not _is_found(rf"^(.*\.)?({key})$", _names(model))])
    if (layers := getattr(config, "layers_to_transform", None)) is not None:
        listed = [layers] if isinstance(layers, int) else layers
        warn_of_idle(
            model, "layers_to_transform", [n for n in listed if not any(f".{n}." in each for each in _names(model))]
        )
