"""Gives a saved model its base's config and generation config, with only the keys that training changed."""

import copy
import json
from contextlib import suppress
from pathlib import Path

from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.handover.base import CONFIG, GENERATION_CONFIG, Base, as_json
from trl_papo.models.layers.decoder import DiffusionGenerationConfig
from trl_papo.models.tokens import find_special_tokens
from trl_papo.runs.storage import JsonObject

# Loading, saving and `Trainer` set these, whatever was trained.
_INCIDENTAL = {
    *("_name_or_path", "_from_model_config", "transformers_version", "architectures", "use_cache", "dtype"),
    *("torch_dtype", "output_attentions", "output_hidden_states"),
}
_KEYS_OF_ROLE = {
    "mask": ("mask_token_id",),
    "stops": ("eos_token_id", "sep_token_id", "end_of_turn_token_id"),
    "pad": ("pad_token_id",),
    "bos": ("bos_token_id",),
}


def restore_configs(
    folder: Path, config: PreTrainedConfig, tokenizer: PreTrainedTokenizerBase | None, base: Base | None
) -> None:
    """Rewrite the two configs that transformers has saved in `folder`. With no base, only their form changes."""
    saved, generation_file = json.loads((folder / CONFIG).read_bytes()), folder / GENERATION_CONFIG
    if base is None:
        (folder / CONFIG).write_bytes(as_json(_for_both_versions(saved)))
        return
    generation = json.loads(generation_file.read_bytes()) if generation_file.exists() else {}
    idle = _INCIDENTAL | _idle_token_keys(config, generation, tokenizer, base)

    before, after = (_with_learned_ids(each, tokenizer) for each in (base.config, config))
    published = base.settings(CONFIG)
    result = {key: value for key, value in published.items() if key in after or key not in before or key in idle}
    result |= {key: value for key, value in after.items() if key not in idle and value != before.get(key)}
    aliases = {alias: key for alias, key in config.attribute_map.items() if alias in published and key in after}
    result |= {alias: after[key] for alias, key in aliases.items() if after[key] != before.get(key)}
    # Where the base names no dtype, transformers takes that of the weights.
    result |= {key: saved["dtype"] for key in ("dtype", "torch_dtype") if published.get(key) and saved.get("dtype")}
    _write(folder / CONFIG, _for_both_versions(result, published), base)

    published = base.settings(GENERATION_CONFIG)
    changes = {key: value for key, value in generation.items() if key not in idle and value != published.get(key)}
    # transformers passes over a file that says it was made from the config.
    kept = {key: value for key, value in (published or generation).items() if key != "_from_model_config"}
    _write(generation_file, kept | changes if changes else published, base)


def _write(file: Path, settings: JsonObject, base: Base) -> None:
    """What has not changed stays the same to the byte, or stays absent."""
    if settings != base.settings(file.name):
        file.write_bytes(as_json(settings))
    elif file.name in base.files:
        file.write_bytes(base.files[file.name])
    else:
        file.unlink(missing_ok=True)


def _with_learned_ids(config: PreTrainedConfig, tokenizer: PreTrainedTokenizerBase | None) -> JsonObject:
    """The config as JSON, with the ids that any loading takes from the tokenizer, since those are no change."""
    config = copy.deepcopy(config)
    if tokenizer is not None and hasattr(config, "learn_from"):
        with suppress(PapoError):
            config.learn_from(tokenizer)
    return json.loads(config.to_json_string(use_diff=False))


def _idle_token_keys(
    config: PreTrainedConfig, generation: JsonObject, tokenizer: PreTrainedTokenizerBase | None, base: Base
) -> set[str]:
    """Training copies ids from the tokenizer into the configs. That changes nothing if each role has its old tokens."""

    def roles(
        config: PreTrainedConfig, generation: JsonObject, tokenizer: PreTrainedTokenizerBase | None
    ) -> JsonObject:
        with suppress(PapoError):
            found = find_special_tokens(config, DiffusionGenerationConfig(**generation), tokenizer, None)
            return vars(found) | {"bos": tokenizer and tokenizer.bos_token_id}
        return {}

    now = roles(config, generation, tokenizer)
    before = [roles(base.config, base.settings(GENERATION_CONFIG), each) for each in (base.tokenizer, tokenizer)]
    same = (role for role, ids in now.items() if all(role in each and each[role] == ids for each in before))
    return {key for role in same for key in _KEYS_OF_ROLE[role]}


def _for_both_versions(config: JsonObject, published: JsonObject | None = None) -> JsonObject:
    """transformers 4 knows no `rope_parameters`, and would take its default `rope_theta` in silence."""
    config = dict(config)
    if (theta := (config.get("rope_parameters") or {}).get("rope_theta")) is not None:
        config["rope_theta"] = theta
    if config.get("dtype") and not published:
        config["torch_dtype"] = config["dtype"]
    return config
