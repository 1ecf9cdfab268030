"""Readies a model's adapter for training, or adds a new one."""

import os
import re

from peft import PeftConfig, PeftModel, get_peft_model
from peft.utils import AuxiliaryTrainingWrapper
from torch import nn

from trl_papo.errors import PapoError
from trl_papo.models.adapters import WRAPPERS, Model, adapter_checks, base_of, new_adapter_config, save_settings_too
from trl_papo.models.adapters.targets import warn_of_frozen_experts
from trl_papo.models.families.family import family_of


def _unwrap(module: nn.Module) -> None:
    """Takes out the layers that an earlier trainer's adapter has left in a model."""
    for name, child in module.named_children():
        while isinstance(child, WRAPPERS):
            child = child.original_module if isinstance(child, AuxiliaryTrainingWrapper) else child.get_base_layer()
        module.add_module(name, child)
        _unwrap(child)


def adapted(model: Model, peft_config: PeftConfig | None, was_named: bool, zero3: bool) -> Model:
    """The model to train. `was_named` says that it has just been loaded, and so equals its files."""
    if peft_config is not None:
        adapter_checks.check_config(peft_config)
        warn_of_frozen_experts(model, peft_config)
    inner = getattr(model, "_orig_mod", model)
    if not isinstance(inner, PeftModel) and any(isinstance(module, WRAPPERS) for module in inner.modules()):
        if peft_config is None or getattr(inner, "_hf_peft_config_loaded", False):
            raise PapoError(
                "The model holds adapter layers and is no PeftModel, so it would not be saved as one. Pass the earlier "
                "trainer's `model`, or load the adapter with trl_papo.load_model."
            )
        _unwrap(inner)
        vars(inner).pop("peft_config", None)
    if isinstance(inner, PeftModel):
        adapter_checks.check_active(inner)
        adapter_checks.check_config(own := inner.peft_config[inner.active_adapters[0]])
        new_adapter_config(inner, peft_config)  # they must agree
        adapter_checks.check_base(inner, own, weights=not was_named)
    elif (config := new_adapter_config(inner, peft_config)) is not None:
        adapter_checks.check_base(inner, config, weights=not was_named)
        is_quantised = getattr(inner, "is_quantized", False)
        try:  # ZeRO-3 gathers weights of one dtype together
            model = inner = get_peft_model(inner, config, autocast_adapter_dtype=is_quantised or not zero3)
        except (ValueError, TypeError, KeyError, NotImplementedError, re.error) as error:
            raise PapoError(f"PEFT cannot put this adapter on {type(inner).__name__}: {error}") from error
    else:
        return model
    adapter_checks.check_all_saved(inner)
    base, own = base_of(inner), inner.peft_config[inner.active_adapters[0]]
    family_of(base.config).check_adapter(base)
    path = base.config.name_or_path
    own.base_model_name_or_path = os.path.abspath(path) if os.path.isdir(path) else path
    own.revision = adapter_checks.hub_commit(base)
    save_settings_too(inner)
    return model
