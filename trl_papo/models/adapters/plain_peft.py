"""Spells an adapter's config so that plain PEFT, on the family's own class, finds just the modules that were trained.

That class has linear layers in every routed expert, where ours has two stacked weights. A target such as `up_proj`
would reach them all there.
"""

import json
import re
from pathlib import Path
from typing import Any

from transformers import PreTrainedConfig, PreTrainedModel

from trl_papo.models.adapters.targets import is_named, routed_projections
from trl_papo.models.families.family import family_of
from trl_papo.models.layers.decoder import DecoderConfig

_NO_ROUTED_EXPERT = r"(?!.*\.experts\.\d)"
_INSIDE_A_WRAPPER = re.compile(r"\.(base_layer|original_module|modules_to_save)\.")


def published_class(config: PreTrainedConfig) -> str | None:
    """Name the Auto class that gives a model with its head without this package. None if it has no such code."""
    if not isinstance(config, DecoderConfig):
        return family_of(config).auto_class.__name__
    mapped = getattr(config, "auto_map", None) or {}
    return next(
        (name for name in ("AutoModelForCausalLM", "AutoModelForMaskedLM", "AutoModel") if name in mapped), None
    )


def narrowed(base: PreTrainedModel, config: dict[str, Any]) -> dict[str, Any]:
    """Give an adapter's settings with names that select the same modules here, and no routed expert elsewhere."""
    if not (routed := routed_projections(base)):
        return config
    modules = [name for name, _ in base.named_modules() if not _INSIDE_A_WRAPPER.search(name)]

    def spellings(target: str) -> set[str]:
        if not any(is_named(name, target) for name in routed):
            return {target}
        return {".".join(name.split(".")[-2:]) for name in modules if is_named(name, target)}

    config = dict(config)
    for setting in ("target_modules", "feedforward_modules", "modules_to_save"):
        if isinstance(targets := config.get(setting), str):
            if any(re.fullmatch(targets, name) for name in routed):
                flags = "".join(re.findall(r"\A\(\?[a-zA-Z]+\)", targets))  # such as (?i), which must stay in front
                config[setting] = f"{flags}{_NO_ROUTED_EXPERT}(?:{targets.removeprefix(flags)})"
        elif targets:
            config[setting] = sorted({each for target in targets for each in spellings(target)})
    return config


def open_in_plain_peft(base: PreTrainedModel, folder: Path) -> None:
    """Rewrite the adapter's config that PEFT has just saved in `folder`."""
    if not (file := folder / "adapter_config.json").exists():
        return
    config = narrowed(base, json.loads(file.read_bytes()))
    config["task_type"] = None  # PEFT's wrapper for causal models needs methods that Dream's own class, for one, lacks
    if auto_class := published_class(base.config):  # PEFT would name our class and its module
        config["auto_mapping"] = {"base_model_class": auto_class, "parent_library": "transformers"}
    file.write_text(json.dumps(config, indent=2, sort_keys=True))
