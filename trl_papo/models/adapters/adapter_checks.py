"""What loads after training must be what was trained. An adapter for which that cannot hold is refused here."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from peft import PeftConfig, PeftModel, get_peft_model_state_dict
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.checkpoints.loading import read_config
from trl_papo.models.checkpoints.weight_files import stored_weights

# Each has a test in which the first KL is 0, and the saved adapter gives the trained logits.
KINDS = (
    *("LORA", "ADALORA", "BEFT", "BOFT", "C3A", "DEFT", "DELORA", "FOURIERFT", "FROD", "GLORA", "GRALORA", "HIRA"),
    *("HRA", "IA3", "LN_TUNING", "LOHA", "LOKR", "MISS", "OFT", "OSF", "PACA", "PEANUT", "PSOFT", "RANDLORA", "ROAD"),
    *("SHIRA", "SUPERTUNING", "TRAINABLE_TOKENS", "VERA", "WAVEFT"),
)
_REPEATABLE_INITS = (True, False, "gaussian", "orthogonal", "olora", "pissa", "mica", "nora", "eva")
_REFUSED_OPTIONS = {
    "alora_invocation_tokens": "it switches on after a token, and a canvas is filled in out of order",
    "layer_replication": "it adds layers that the key-value cache does not know",
    "arrow_config": "it routes between frozen adapters, and trains none",
    "megatron_config": "only DDP and DeepSpeed ZeRO are supported",
    "kasa_config": "it rewrites the base's weights, which are not saved",
    "monteclora_config": "it adds noise to the update alone, so the first ratio would not be 1",
}
_NO_PART_OF_THE_MODEL = re.compile(
    r"^_|_token_id$|dropout|dtype|^output_|^block_(length|size)$|^(bd|vocab|embedding)_size$"
    r"|^(use_cache|return_dict|architectures|transformers_version|quantization_config)$"
)
_SAVE_THE_BASE = (
    "An adapter saves only itself, so that would be lost. Save the base with save_pretrained, with its tokenizer, and "
    "load it from there"
)


def check_config(config: PeftConfig) -> None:
    if not isinstance(config, PeftConfig):
        raise PapoError(f"peft_config must be a PeftConfig, such as LoraConfig, not a {type(config).__name__}.")
    if config.is_prompt_learning:
        raise PapoError("Prompt-learning adapters add tokens that rollouts would not see; use LoRA.")
    if (kind := config.peft_type.value) not in KINDS:
        raise PapoError(
            f"A {kind} adapter has not been shown to load as it was trained. Use one of: {', '.join(KINDS)}."
        )
    for name, reason in _REFUSED_OPTIONS.items():
        if getattr(config, name, None):
            raise PapoError(f"The adapter's {name} is not supported: {reason}. Leave it unset.")
    if (start := getattr(config, "init_lora_weights", True)) not in _REPEATABLE_INITS:
        raise PapoError(
            f"init_lora_weights={start!r} changes the base in a way that loading does not repeat. Run it first, save "
            "the changed base and the adapter with init_lora_weights=True, as PEFT's guide shows, and train that."
        )


def check_active(model: PeftModel) -> None:
    status = model.get_model_status()
    if len(active := model.active_adapters) != 1:
        raise PapoError(
            f"The adapters {active} are active together, and a saved run opens with one. Merge the frozen ones into "
            "the base with `trl-papo merge`, or join them with add_weighted_adapter."
        )
    if status.merged_adapters or status.enabled is not True:
        raise PapoError(
            "The model's adapter is merged or disabled, so training it would change nothing. Call unmerge_adapter() "
            "and enable_adapter_layers() first."
        )


def check_all_saved(model: PeftModel) -> None:
    """PEFT picks what it saves by name, so a stand-in for each weight shows which are kept."""
    marks = {name: torch.tensor([[place]]) for place, name in enumerate(model.state_dict())}
    saved = get_peft_model_state_dict(model, dict(marks), model.active_adapters[0], save_embedding_layers=False)
    kept = set(map(id, saved.values()))
    if lost := [
        name for name, weight in model.named_parameters() if weight.requires_grad and id(marks[name]) not in kept
    ]:
        raise PapoError(
            f"{len(lost)} weights would be trained and not saved with the adapter, such as {lost[0]}. Freeze them, or "
            "name their modules in modules_to_save."
        )


def _frozen_base_weights(model: Model, config: PeftConfig) -> Iterator[tuple[str, Tensor]]:
    """Those that loading must find in the base's files, under their names there."""
    is_wrapped, adapters = isinstance(model, PeftModel), set(getattr(model, "peft_config", ()))
    is_split = getattr(config, "init_lora_weights", True) in ("olora", "pissa")  # loading splits them again
    for name, weight in base_of(model).named_parameters():
        own = re.sub(r"\.(base_layer|original_module|token_adapter)\b", "", name)
        is_saved = any(f"{module}." in own for module in getattr(config, "modules_to_save", None) or ())
        is_adapters = is_wrapped and (weight.requires_grad or adapters.intersection(name.split(".")))
        is_whole = type(weight) is torch.nn.Parameter and not hasattr(weight, "ds_id")  # not quantised or partitioned
        if is_whole and not (is_saved or is_adapters or (is_split and own != name)):
            yield own, weight.detach()


def _is_rounding_of(weight: Tensor, stored: Tensor) -> bool:
    dtypes = (weight.dtype, torch.bfloat16, torch.float16)
    return weight.shape == stored.shape and any(
        weight.equal(stored.to(weight.device, each).to(weight.dtype)) for each in dtypes
    )


def _flat(config: PreTrainedConfig) -> dict[str, Any]:
    """Give a config's keys, with those of its language model in place of the configs within it."""
    keys = config.to_dict() | config.get_text_config().to_dict()
    return {key: value for key, value in keys.items() if key not in config.sub_configs}


def config_changes(model: PreTrainedModel, path: str, revision: str | None = None) -> dict[str, tuple[object, object]]:
    """Find the keys by which `model` computes otherwise than the one in `path`, with the stored and own values."""

    def changes(config: PreTrainedConfig) -> dict[str, tuple[object, object]]:
        stored, own = _flat(config), _flat(model.config)
        keys = (key for key in (*stored, "rope_parameters") if not _NO_PART_OF_THE_MODEL.search(key))
        return {key: (stored.get(key), own.get(key)) for key in keys if own.get(key) != stored.get(key)}

    with warnings.catch_warnings(action="ignore"):  # loading has warned already
        if not changes(config := read_config(path, {"revision": revision})):
            return {}
        with torch.device("meta"):  # building a model fills in what its published config leaves open
            return changes(type(model)(config).config)


def check_base(model: Model, config: PeftConfig, weights: bool) -> None:
    """The base must be the one in its files. Its `weights` need no comparing where they have just been loaded."""
    base = base_of(model)
    path, revision = base.config.name_or_path, hub_commit(base)
    if not path:
        raise PapoError(f"The base model was made in memory. {_SAVE_THE_BASE}.")
    for key, (stored, own) in config_changes(base, path, revision).items():
        raise PapoError(f"The base has {key}={own!r}, and {path} has {stored!r}. {_SAVE_THE_BASE}.")
    if not weights:
        return
    waiting, prefix = dict(_frozen_base_weights(model, config)), f"{base.base_model_prefix}."
    for name, saved in stored_weights(path, revision=revision):
        weight = waiting.pop(name, waiting.pop(prefix + name, None))
        if weight is not None and not _is_rounding_of(weight, saved):
            raise PapoError(
                f"The base's {name} was changed or resized in memory, and differs from that in {path}. "
                f"{_SAVE_THE_BASE}; or name the module in modules_to_save."
            )


def hub_commit(base: PreTrainedModel) -> str | None:
    """Give the commit that the base was loaded at, if it was asked for at a revision of a hub id."""
    return getattr(base, "_papo_commit", None)
