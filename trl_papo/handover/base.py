"""Reads what a starting model has beside its weights, from a folder or from the hub. None of it is run."""

import json
import os
import warnings
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import snapshot_download
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import find_file, hub_options, locate, reading
from trl_papo.models.checkpoints.loading import read_config
from trl_papo.models.tokens import load_tokenizer
from trl_papo.runs.folder import CARD, RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.notes import NOTES_FILE
from trl_papo.runs.storage import JsonObject

CONFIG, GENERATION_CONFIG, TOKENIZER_CONFIG = "config.json", "generation_config.json", "tokenizer_config.json"
TOKENIZER = (
    *(TOKENIZER_CONFIG, "tokenizer.json", "special_tokens_map.json", "added_tokens.json", "vocab.json", "vocab.txt"),
    *("merges.txt", "bpe.codes", "*.model", "*.tiktoken", "chat_template.*", "additional_chat_templates/*.jinja"),
)
LICENCE = ("[Ll][Ii][Cc][Ee][Nn][CcSs][Ee]*", "*[-_]LICEN[CS]E*", "NOTICE*", "Notice*", "COPYING*", "USE_POLICY*")
CODE = ("*.py", "*processor_config.json")
_FAMILYS_CODE = ("modeling*.py", "configuration*.py", "tokenization*.py", "generation*.py")
_WANTED = (CONFIG, GENERATION_CONFIG, CARD, *TOKENIZER, *LICENCE, *CODE)


def named_code(settings: JsonObject) -> set[str]:
    """List the files that the `auto_map` of a config or a tokenizer's config expects beside it."""
    mapped = settings.get("auto_map") or {}
    entries = mapped.values() if isinstance(mapped, dict) else [mapped]
    classes = (each for entry in entries for each in (entry if isinstance(entry, list) else [entry]))
    return {f"{each.rpartition('.')[0]}.py" for each in classes if each and "--" not in each}  # `--` names a repository


def as_json(settings: object) -> bytes:
    return (json.dumps(settings, indent=2, ensure_ascii=False) + "\n").encode()


@dataclass(frozen=True)
class Base:
    """A starting model's small files, by their names, with the config and the tokenizer that they give."""

    files: dict[str, bytes]
    config: PreTrainedConfig
    tokenizer: PreTrainedTokenizerBase | None

    @classmethod
    def read(cls, name: str, **options: object) -> "Base":
        """Read a folder or a hub id. A run of release 425b67a kept no such files, so its own start stands for it."""
        with warnings.catch_warnings(action="ignore"):  # loading the model warns of the same things
            base, seen = cls._read(name := locate(name), options), {name}
            while not Path(name, NOTES_FILE).exists() and (start := start_of(name)) and start[0] not in seen:
                seen.add(name := start[0])
                with suppress(PapoError):
                    earlier = cls._read(locate(name), start[1])
                    base = earlier if type(earlier.config) is type(base.config) else base
        return base

    @classmethod
    def _read(cls, name: str, options: dict[str, object]) -> "Base":
        config, tokenizer = read_config(name, hub_options(options)), None
        with suppress(PapoError):
            tokenizer = load_tokenizer(name, **options)
        with reading(name, "files"):
            folder = _folder_of(name, hub_options(options))
            paths = {path for pattern in _WANTED for path in folder.glob(pattern) if path.is_file()}
            files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths - _not_the_models(folder)}
        return cls(files, config, tokenizer)

    def matching(self, *patterns: str) -> dict[str, bytes]:
        return {name: content for name, content in self.files.items() if any(fnmatch(name, each) for each in patterns)}

    @property
    def licence(self) -> dict[str, str]:
        """What its card's metadata says of its licence, which binds a model that is trained from it too."""
        with suppress(ValueError, IndexError, TypeError, yaml.YAMLError):
            said = yaml.safe_load(self.files.get(CARD, b"").decode().split("---", 2)[1])
            return {key: said[key] for key in ("license", "license_name", "license_link") if key in said}
        return {}

    def settings(self, name: str) -> JsonObject:
        """Parse one of its JSON files. One that it lacks is empty."""
        return json.loads(self.files.get(name, b"{}"))


def start_of(model: str) -> tuple[str, dict[str, object]] | None:
    """Name the model that a run or a checkpoint began with, and how the hub is asked for it. None if none is known."""
    memory = RunMemory.of(model)
    name = memory.settings.get("model_name_or_path")
    revision = memory.config.get("model_revision") or (memory.settings.get("model_init_kwargs") or {}).get("revision")
    return (name, hub_options({"revision": revision})) if name else None


def _folder_of(name: str, options: dict[str, Any]) -> Path:
    """Loading fetches no code and no licence. If the hub is out of reach, what the cache holds must do."""
    inside = Path(str(options.get("subfolder", "")))
    if os.path.isdir(name):
        return name / inside
    asked = {key: value for key, value in options.items() if key != "subfolder"}
    with suppress(OSError):
        return snapshot_download(name, allow_patterns=[str(inside / each) for each in _WANTED], **asked) / inside
    return Path(find_file(name, CONFIG, **options) or name).parent


def _not_the_models(folder: Path) -> set[Path]:
    """A run's folder may also hold its user's scripts and models, which must not travel on."""
    if not (run := RunFolder(folder)).was_trained_in:
        return {folder / "zero_to_fp32.py"}
    ours = {*run.model.all(), *(path for pattern in _FAMILYS_CODE for path in folder.glob(pattern))}
    return {path for pattern in ("*.py", "*.model") for path in folder.glob(pattern)} - ours
