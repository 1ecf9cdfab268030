"""What travels with a trained model: how to ask it, and where it came from. docs/handing-over.md gives the format."""

import json
import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.option import Settings
from trl_papo.runs import storage
from trl_papo.runs.memory import RunMemory

NOTES_FILE = "papo_model.json"
LOCAL = "local:"  # goes before the last part of a path, which is all that is published of it

# Nothing else is read from the file, so a model from a stranger cannot name code to run or data to open.
_WORDING = {"task": str, "prompt_template": str, "system_prompt": str, "as_chat": bool}
_FEEDING = {"prompt_format": str, "chat_template_kwargs": dict, "mask_token_id": int}
_FEEDING |= {"image_encoder": str, "image_resolution": int, "image_fit": str}
_CANVAS = dict.fromkeys(("max_completion_length", "block_length", "sub_block_length", "diffusion_steps"), int)
_CARRIED = _WORDING | _FEEDING | _CANVAS


def hub_id(name: str | None) -> str | None:
    """Give the name back if it is a hub id, and None if it is a path or stands for generated data."""
    is_hub_id = name is not None and re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not os.path.exists(name)
    return name if is_hub_id and name != "generated" else None


def public_name(name: str) -> str:
    """Give a model's or a data set's name as it may be published."""
    if not name or name == "generated" or hub_id(name) or name.startswith(LOCAL):
        return name
    return LOCAL + os.path.basename(os.path.abspath(name))


@dataclass(frozen=True)
class Score:
    """One result of `eval`."""

    task: str
    data: str | None  # None for a task's own
    split: str
    rows: int
    length: int
    measure: str
    value: float


@dataclass(frozen=True)
class Notes:
    """What a model's folder says of its training once it is apart from its run. It holds no path and no row of data."""

    settings: Settings = field(default_factory=dict)  # the wording and the canvas
    models: list[str] = field(default_factory=list)  # the adapter that was continued, if any, and then the base
    data: str | None = None  # None for rows that a script made
    method: str | None = None  # None where no run of ours trained it
    adapter: str | None = None  # PEFT's name for its kind
    updates: int | None = None
    scores: list[Score] = field(default_factory=list)

    @classmethod
    def of(cls, memory: RunMemory, updates: int | None) -> "Notes":
        """Take from a run's records what may be published."""
        held = memory.settings
        settings = memory.pick(*_CARRIED) | {"prompt_format": held.get("prompt_format")}
        settings["task"] = os.path.basename(settings.get("task") or "") or None  # path/file.py:name keeps its end
        settings["image_encoder"] = public_name(settings.get("image_encoder") or "") or None
        models = [held.get("starting_adapter"), held.get("model_name_or_path")]
        data = held.get("dataset_name") if memory.config else None  # a script's data set has only its builder's name
        return cls(
            {name: value for name, value in settings.items() if value is not None},
            [public_name(name) for name in models if name],
            data and public_name(data),
            "sft" if memory.is_supervised else os.path.basename(str(held.get("algorithm", "papo"))),
            (held.get("peft_config") or {}).get("peft_type") or ("LORA" if held.get("lora_r") else None),
            updates,
        )

    @classmethod
    def read(cls, file: Path) -> "Notes":
        stored = storage.parse_versioned(file.read_bytes(), file)
        try:
            settings = {name: value for name, value in stored.get("settings", {}).items() if name in _CARRIED}
            for name, value in settings.items():
                if value is not None and type(value) is not _CARRIED[name]:
                    raise TypeError(f"{name}={value!r} is no {_CARRIED[name].__name__}")
            texts = {name: str(stored[name]) for name in ("data", "method", "adapter") if stored.get(name)}
            scores = [Score(**each | {"value": float(each["value"])}) for each in stored.get("scores", ())]
            models, updates = list(map(str, stored.get("models", ()))), stored.get("updates")
            return cls(settings, models, **texts, updates=updates and int(updates), scores=scores)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise PapoError(f"{file} is damaged ({error}); mend it, or move it away to go on without it.") from error

    def write(self, folder: Path) -> None:
        content = {"format_version": storage.FORMAT_VERSION, **asdict(self)}
        (folder / NOTES_FILE).write_text(json.dumps(content, indent=2) + "\n")

    @property
    def memory(self) -> RunMemory:
        """The wording and the canvas, as a run's records would give them."""
        settings = {name: value for name, value in self.settings.items() if name not in _WORDING}
        if not hub_id(settings.get("image_encoder")):
            settings.pop("image_encoder", None)
        return RunMemory(settings, {name: self.settings.get(name) for name in _WORDING}, has_travelled=True)
