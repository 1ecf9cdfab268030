"""Writes a tokenizer as its base's own files, with only what training changed, for transformers 4 and 5 alike.

transformers 5 saves a tokenizer under a class and with keys that transformers 4 cannot read, and leaves out the
vocabulary files that the families' own tokenizers open.
"""

import json
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path

from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.handover.base import CONFIG, TOKENIZER, TOKENIZER_CONFIG, Base, as_json
from trl_papo.models.tokens import load_tokenizer
from trl_papo.runs.storage import JsonObject

_TEMPLATE_FILE, _ROLES_FILE, _ADDED_FILE = "chat_template.jinja", "special_tokens_map.json", "added_tokens.json"
_STOCK_CLASS = "PreTrainedTokenizerFast"  # in both versions, it runs tokenizer.json as it is
_OPTIONS = ("chat_template", "model_max_length", "clean_up_tokenization_spaces", "split_special_tokens")
_PROBE = "It's  12345.6 + 7,  8!\n\n 9\tCamelCase_name ## e\u0301\u00e9 \uff21 \u4e2d\u6587 "


@dataclass(frozen=True)
class _Meaning:
    """What decides a tokenizer's ids and texts. The side that it pads on is no part, since trainers set that."""

    pipeline: JsonObject
    added: dict[int, JsonObject]
    roles: JsonObject
    options: JsonObject

    @classmethod
    def of(cls, tokenizer: PreTrainedTokenizerBase) -> "_Meaning":
        backend = getattr(tokenizer, "backend_tokenizer", None)
        pipeline = json.loads(backend.to_str()) if backend else {"vocabulary": tokenizer.vocab_size}
        pipeline = {key: part for key, part in pipeline.items() if key not in ("added_tokens", "padding", "truncation")}
        added = {index: token.__getstate__() for index, token in sorted(tokenizer.added_tokens_decoder.items())}
        roles: JsonObject = {role: str(token) for role, token in tokenizer.special_tokens_map.items()}
        roles["pad_token"] = roles.get("pad_token") or roles.get("eos_token")  # as TRL sets it
        roles["additional_special_tokens"] = list(map(str, tokenizer.extra_special_tokens))
        return cls(pipeline, added, roles, {name: getattr(tokenizer, name, None) for name in _OPTIONS})


def write_tokenizer(folder: Path, tokenizer: PreTrainedTokenizerBase, base: Base | None) -> None:
    """Replace the tokenizer's files in `folder`. A tokenizer that is no edit of the base's gets files of its own."""
    now = _Meaning.of(tokenizer)
    if base and base.tokenizer and (before := _Meaning.of(base.tokenizer)).pipeline == now.pipeline:
        _clear(folder)
        for name, content in _edited(base.matching(*TOKENIZER), before, now).items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        _mend_config(folder, tokenizer, is_own=False)
        if _loads_as(folder, now) and _splits_alike(folder / "tokenizer.json", tokenizer):
            return
    _clear(folder)
    tokenizer.save_pretrained(folder, save_jinja_files=False)
    _mend_config(folder, tokenizer, is_own=True)


def _clear(folder: Path) -> None:
    shutil.rmtree(folder / "additional_chat_templates", ignore_errors=True)
    for path in [path for pattern in TOKENIZER for path in folder.glob(pattern)]:
        path.unlink()


def _loads_as(folder: Path, meaning: _Meaning) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _Meaning.of(load_tokenizer(str(folder))) == meaning
    except PapoError:
        return False


def _splits_alike(file: Path, tokenizer: PreTrainedTokenizerBase) -> bool:
    """transformers 4 runs this file as it is. In 5 a class may put steps of its own in place of the file's."""
    if not file.exists():
        return True
    theirs = Tokenizer.from_file(str(file))
    theirs.no_padding()
    theirs.no_truncation()
    try:
        return theirs.encode(_PROBE, add_special_tokens=False).ids == tokenizer.encode(_PROBE, add_special_tokens=False)
    except Exception:  # all that tokenizers raises where a small vocabulary has no token for unknown text
        return True


def _differences(before: dict, now: dict) -> dict:
    return {key: now.get(key) for key in {**before, **now} if now.get(key) != before.get(key)}


def _edited(files: dict[str, bytes], before: _Meaning, now: _Meaning) -> dict[str, bytes]:
    """Makes each change in every file that speaks of it, since the two versions of transformers read different ones."""
    files = dict(files)

    def edit(name: str, changes: JsonObject) -> None:
        if changes:
            files[name] = as_json(json.loads(files.get(name, b"{}")) | changes)

    roles, options = _differences(before.roles, now.roles), _differences(before.options, now.options)
    if _TEMPLATE_FILE in files and "chat_template" in options:
        del files[_TEMPLATE_FILE]
        if isinstance(template := options["chat_template"], str):
            files[_TEMPLATE_FILE] = template.encode()
    settings = json.loads(files.get(TOKENIZER_CONFIG, b"{}"))
    if "additional_special_tokens" in roles and isinstance(settings.get("extra_special_tokens"), list):
        options["extra_special_tokens"] = roles["additional_special_tokens"]
    edit(TOKENIZER_CONFIG, roles | options)
    if _ROLES_FILE in files:
        edit(_ROLES_FILE, roles)
    if new := _differences(before.added, now.added):
        if "added_tokens_decoder" in settings:
            edit(TOKENIZER_CONFIG, {"added_tokens_decoder": now.added})
        if "tokenizer.json" in files:
            edit("tokenizer.json", {"added_tokens": [{"id": index, **token} for index, token in now.added.items()]})
        if _ADDED_FILE in files or "tokenizer.json" not in files:
            edit(_ADDED_FILE, {token["content"]: index for index, token in new.items() if token})
    return files


def _mend_config(folder: Path, tokenizer: PreTrainedTokenizerBase, is_own: bool) -> None:
    """Takes out what only transformers 5 reads. A base has that too, if transformers 5 saved it."""
    file = folder / TOKENIZER_CONFIG
    settings = json.loads(file.read_bytes()) if file.exists() else {}
    mended = {key: value for key, value in settings.items() if key not in ("backend", "is_local", "local_files_only")}
    if isinstance(extra := mended.get("extra_special_tokens"), list):
        mended["additional_special_tokens"] = extra
        del mended["extra_special_tokens"]
    if not (folder / CONFIG).exists():  # an adapter has no config whose type would say the class
        mended.setdefault("tokenizer_class", type(tokenizer).__name__)
    lost_vocabulary = "backend" in settings and "auto_map" in settings  # the files that its own code would open
    if tokenizer.is_fast and (is_own or lost_vocabulary or mended.get("tokenizer_class") == "TokenizersBackend"):
        mended.pop("auto_map", None)
        mended |= {"tokenizer_class": _STOCK_CLASS, "model_input_names": tokenizer.model_input_names}
    if mended != settings:
        file.write_bytes(as_json(mended))
