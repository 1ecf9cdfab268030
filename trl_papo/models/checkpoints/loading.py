"""Opens a checkpoint or an adapter. Everything but the weights can be read, and checked, first."""

import contextlib
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from transformers import (
    CONFIG_MAPPING,
    AutoConfig,
    GenerationConfig,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from trl_papo.errors import PapoError
from trl_papo.models.adapters import Model, apply_settings, load_adapter
from trl_papo.models.checkpoints.config_keys import refuse_known
from trl_papo.models.checkpoints.hub import commit_of, find_file, hub_options, locate, read_json, reading
from trl_papo.models.checkpoints.weight_files import stored_dtype
from trl_papo.models.families.family import Family, family_of
from trl_papo.models.tokens import SpecialTokens, find_special_tokens, load_tokenizer, remember_special_tokens
from trl_papo.runs.folder import RunFolder


@dataclass(frozen=True)
class Checkpoint:
    """A model's files, without its weights."""

    base: str
    adapter: str | None
    family: Family
    options: dict[str, Any]  # how the hub is asked for the path that the user named
    base_options: dict[str, Any]  # and for the base

    @classmethod
    def open(cls, path: str | os.PathLike, **kwargs: object) -> "Checkpoint":
        base, adapter, options = locate(path), None, hub_options(kwargs)
        base_options = options
        _check_is_latest(RunFolder(Path(base)))
        if (adapter_config := read_json(base, "adapter_config.json", **options)) is not None:
            adapter, named = base, adapter_config.get("base_model_name_or_path") or ""
            try:
                base = locate(RunFolder.around(adapter).move.found(named))
            except PapoError as error:
                raise PapoError(
                    f"The adapter in {adapter} names its base model as {named!r}, which is not here. Set "
                    "base_model_name_or_path in its adapter_config.json to the base model's folder or hub id."
                ) from error
            if base != adapter and os.path.isfile(os.path.join(adapter, "config.json")):
                warnings.warn(f"{adapter} holds an adapter and also a model's config; using the adapter.", stacklevel=2)
            # A revision or subfolder belongs to the path that the user named. The adapter names its base's.
            base_options = {key: value for key, value in options.items() if key not in ("revision", "subfolder")}
            base_options |= hub_options({"revision": adapter_config.get("revision")})
        family = family_of(read_config(base, base_options))
        if adapter is not None:
            apply_settings(family, adapter, **options)
        return cls(base, adapter, family, options, base_options)

    @property
    def sources(self) -> list[str]:
        return [self.base] if self.adapter is None else [self.adapter, self.base]

    def dtype(self) -> torch.dtype:
        return self.family.config.dtype or stored_dtype(self.base, **self.base_options)

    def tokenizer(self) -> PreTrainedTokenizerBase:
        if self.adapter is not None and find_file(self.adapter, "tokenizer_config.json", **self.options):
            tokenizer = load_tokenizer(self.adapter, **self.options)
        else:
            tokenizer = load_tokenizer(self.base, **self.base_options)
        self.family.learn_from(tokenizer)
        return tokenizer

    def special_tokens(self, tokenizer: PreTrainedTokenizerBase, mask_token_id: int | None) -> SpecialTokens:
        self.family.learn_from(tokenizer)
        saved = read_json(self.base, "generation_config.json", **self.base_options) or {}
        generation = GenerationConfig(eos_token_id=saved.get("eos_token_id"))
        return find_special_tokens(self.family.config, generation, tokenizer, mask_token_id)

    def load(self, **kwargs: object) -> Model:
        kwargs = {key: value for key, value in kwargs.items() if key not in self.options}
        kwargs |= {**self.base_options, "trust_remote_code": False}
        with reading(self.base, "weights"):
            model, info = self.family.auto_class.from_pretrained(self.base, output_loading_info=True, **kwargs)
        if missing := sorted(info["missing_keys"]):
            raise PapoError(
                f"{self.base} lacks {len(missing)} weights that predicting masked tokens needs, such as {missing[0]}. "
                "Was it saved with another head?"
            )
        self.family.check(model)
        keep_4bit_trainable(model)
        model._papo_commit = commit_of(self.base, **self.base_options)  # transformers keeps no record of it
        if self.adapter is not None or not hasattr(model, "_papo_read_tokenizer"):
            with contextlib.suppress(PapoError):  # a folder that we saved has the ids in its configs
                remember_special_tokens(model, self.tokenizer())
        if self.adapter is None:
            return model
        apply_settings(family_of(model.config), self.adapter, **self.options)
        return load_adapter(model, self.adapter, **self.options)


def _check_is_latest(run: RunFolder) -> None:
    if (later := run.later_checkpoint) is None:
        return
    if not run.has_model:
        raise PapoError(f"The run in {run.path} has saved no final model yet. Name a checkpoint, such as {later}.")
    warnings.warn(
        f"The final model in {run.path} is from update {run.trained_steps}, and the run has gone on since. For its "
        f"latest weights, name {later}.",
        stacklevel=3,
    )


def keep_4bit_trainable(model: PreTrainedModel) -> None:
    """On some CPUs, bitsandbytes repacks 4-bit weights for good at the first pass in eval mode, as rollouts are."""
    for module in model.modules():
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False


def read_config(path: str, options: dict[str, object]) -> PreTrainedConfig:
    saved = read_json(path, "config.json", **options)
    if saved is None and os.path.isdir(path):
        raise PapoError(f"{path} holds no model: it has neither config.json nor adapter_config.json.")
    if saved is not None:
        model_type = str(saved.get("model_type"))
        refuse_known(model_type)
        if model_type not in CONFIG_MAPPING:
            raise PapoError(
                f"{path} has model_type {model_type!r}, which is not implemented here. It needs hub code, and trl-papo "
                "never runs any."
            )
    with reading(path, "config"):
        return AutoConfig.from_pretrained(path, trust_remote_code=False, **options)


def load_model(path_or_hub_id: str | os.PathLike, **from_pretrained_kwargs: object) -> Model:
    """Load a base model, or an adapter together with its base. No hub code runs, and an adapter stays trainable."""
    return Checkpoint.open(path_or_hub_id, **from_pretrained_kwargs).load(**from_pretrained_kwargs)
