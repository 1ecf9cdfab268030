"""A run's settings as they are stored, and which of them can change its result."""

import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

from trl_papo.runs import storage

_SECRETS = {"token", "hub_token", "push_to_hub_token", "use_auth_token"}  # a report is made to be passed on
# Where things are written and how often, what only repeats another setting, and what each trainer sets for itself.
_NO_MATTER = re.compile(
    r"(logging|log|save|hub|dataloader|eval|trackio|accelerator|do|include)_(?!padding).*|.*(_dir|_eval|_eval_batch_size)"
    r"|run_name|project|report_to|push_to_hub|disable_tqdm|resume_from_checkpoint|resumable_checkpoints|local_rank"
    r"|num_completions_to_print|working_directory|training_(prompts|pictures|rows)|remove_unused_columns"
    r"|prediction_loss_only|(activation|gradient)_checkpointing.*|reward_workers|ddp_timeout|skip_memory_metrics"
    r"|torch_empty_cache_steps|peft_config\.(r|lora_alpha|lora_dropout|base_model_name_or_path|peft_version)"
)
_IMPLIED_IN_425B67A = {
    "editing_threshold": None,
    "algorithm_kwargs": None,
    "tracerl_value_model": False,
    "trained_tokens": "masked",
}


def matters(name: str) -> bool:
    """Say whether a setting can change the weights that a run ends with. Any that is not known to be harmless can."""
    return not _NO_MATTER.fullmatch(name)


def changes(before: Mapping[str, object], now: Mapping[str, object]) -> dict[str, tuple[object, object]]:
    """Find the settings whose change can alter a resumed run's result, each with its old and its new value."""
    before = {**_IMPLIED_IN_425B67A, **before}
    is_constant = str(now.get("lr_scheduler_type")).startswith("constant") and not 0 < _warmup(now) < 1
    harmless = {"max_steps", "num_train_epochs"} if is_constant else set()  # they only say where the run ends
    harmless |= {"starting_adapter", "peft_config"}  # the checkpoint has the adapter, whose config is compared itself
    if before.get("training_rows") and now.get("training_rows"):
        harmless |= {"dataset_name", "train_rows"}  # what was read counts, and not from where
    compared = (name for name in now if name in before and (matters(name) or name == "training_rows"))
    pairs = {name: (before[name], now[name]) for name in compared if name not in harmless}
    return {name: (old, new) for name, (old, new) in pairs.items() if _spelled(name, old) != _spelled(name, new)}


def _spelled(name: str, value: object) -> object:
    """A reward's file gets underscores after its name where another module has that name already."""
    return re.sub(r"_+\.", ".", str(value)) if name == "reward_funcs" else value


def _warmup(settings: Mapping[str, object]) -> float:
    """Below 1, this is a share of the run's length."""
    return storage.finite(settings.get("warmup_steps")) or 0.0


def plain(value: object) -> Any:
    """Give the value as strict JSON, without access tokens."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if key not in _SECRETS}
    if isinstance(value, set | frozenset):
        return [plain(item) for item in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, int) or isinstance(value, float) and storage.finite(value) is not None:
        return value
    return str(value)
