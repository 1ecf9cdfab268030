"""Which files in a folder are the model's. A user may keep any others beside them."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.runs.storage import JsonObject

LIST_FILE = ".papo_files.json"
ADAPTER = ("adapter_config.json", "adapter_model.safetensors", "adapter_model.bin", "papo_adapter.json")

_SHARD = "-{0}-of-{0}".format("[0-9]" * 5)
_WEIGHTS = tuple(
    pattern
    for stem, suffix in (("model", ".safetensors"), ("pytorch_model", ".bin"))
    for pattern in (stem + suffix, f"{stem}{suffix}.index.json", stem + _SHARD + suffix)
)
# transformers reads these wherever they lie beside a model, so they are a part of it, whoever wrote them.
_ALWAYS_READ = (
    *("generation_config.json", "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json"),
    *("added_tokens.json", "chat_template.jinja", "additional_chat_templates"),
)
# Only where there is no list to go by, as in a folder of release 425b67a or one that `save_pretrained` wrote.
_VOCABULARIES = (
    *("vocab.json", "vocab.txt", "merges.txt", "bpe.codes"),
    *("tokenizer.model", "spiece.model", "spm.model", "sentencepiece.bpe.model"),
)


def matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return sorted({path for pattern in patterns for path in folder.glob(pattern)})


@dataclass(frozen=True)
class ModelFiles:
    """The model and the tokenizer in a folder. Saving leaves a list of what it wrote, which is read here."""

    folder: Path

    @property
    def adapter(self) -> list[Path]:
        return matching(self.folder, ADAPTER)

    @property
    def whole_weights(self) -> list[Path]:
        return matching(self.folder, _WEIGHTS)

    @property
    def weights(self) -> list[Path]:
        return [*self.whole_weights, *(path for path in self.adapter if path.stem == "adapter_model")]

    @property
    def step(self) -> int | None:
        """The update at which the model was saved, if it has a list."""
        return self._list().get("step")

    @property
    def listed(self) -> list[Path]:
        names = self._list().get("files", ())
        return [path for path in self.folder.glob("*") if path.name in names]

    def all(self) -> list[Path]:
        """List the model's files and folders, without the list itself."""
        listed = set(self.listed)
        if not (weights := self.weights):
            return sorted(listed)
        found = {*listed, *weights, *self.adapter, *matching(self.folder, _ALWAYS_READ)}
        if not listed.issuperset(weights):
            found.update(matching(self.folder, (*_VOCABULARIES, *(["config.json"] if self.whole_weights else []))))
            # PEFT saves every adapter but the default one in a folder of its own, with just two files.
            others = (path.parent for path in self.folder.glob("*/adapter_config.json")) if self.adapter else ()
            found.update(other for other in others if len(list(other.iterdir())) == 2)
        return sorted(found)

    def write_list(self, names: Iterable[str], step: int) -> None:
        content = {"format_version": 1, "step": step, "files": sorted(names)}
        write_atomically(self.folder / LIST_FILE, json.dumps(content, indent=1).encode())

    def _list(self) -> JsonObject:
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((self.folder / LIST_FILE).read_bytes())
            return {"step": int(stored["step"]), "files": list(stored["files"])}
        return {}
