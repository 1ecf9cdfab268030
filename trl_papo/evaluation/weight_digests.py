"""Digests of the models that an evaluation reads, so that it never goes on with other weights."""

import hashlib
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.models.adapters import SETTINGS_FILE
from trl_papo.models.checkpoints.hub import find_file
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.runs.checkpoints import read_manifest
from trl_papo.runs.model_files import ModelFiles, matching
from trl_papo.runs.results import Digest

_VERSION = "2:"  # a stored digest without it covers every file that matches the patterns below
_FIRST_PATTERNS = ("*.safetensors", "*model*.bin", "config.json", "adapter_config.json", "generation_config.json")


class WeightDigests:
    """Makes the digests of several models. A base that they share is read once."""

    def __init__(self) -> None:
        self._files: dict[Path, bytes] = {}

    def of(self, checkpoint: Checkpoint) -> Digest:
        sources = list(zip(checkpoint.sources, (checkpoint.options, checkpoint.base_options), strict=False))
        parts = [self._folder(Path(name)) if Path(name).is_absolute() else _commit(name, how) for name, how in sources]

        def stored_as(stored: str) -> bool:
            olds = stored.split("+")
            if stored.startswith(_VERSION) or len(olds) != len(parts):
                return False
            both = zip(checkpoint.sources, olds, parts, strict=True)
            return all(old == part or self._was(Path(name), old) for name, old, part in both)

        return Digest(_VERSION + "+".join(parts), stored_as)

    def _folder(self, folder: Path) -> str:
        """Digest the files that loading reads. An adapter's base has its own digest, so its path does not count."""
        model = ModelFiles(folder)
        if not model.adapter:
            files = [folder / "config.json", *matching(folder, ["generation_config.json"]), *_indexed(folder)]
            return self._digest([*files, *model.whole_weights])
        config = json.loads((folder / "adapter_config.json").read_bytes()) | {"base_model_name_or_path": None}
        others = [file for file in model.adapter if file.name != "adapter_config.json"]
        return self._digest(others, json.dumps(config, sort_keys=True).encode())

    def _was(self, folder: Path, stored: str) -> bool:
        if stored == self._digest(matching(folder, (*_FIRST_PATTERNS, SETTINGS_FILE))):
            return True
        with suppress(PapoError):
            if read_manifest(folder)["save_only_model"]:
                warnings.warn(
                    f"The stored digest of {folder} covers files that training has deleted since, so it cannot be "
                    "checked. The stored results are taken to be of these weights.",
                    stacklevel=2,
                )
                return True
        return False

    def _digest(self, files: Iterable[Path], start: bytes = b"") -> str:
        digest = hashlib.sha256(start)
        for path in sorted(set(files)):
            if path not in self._files:
                with path.open("rb") as file:
                    self._files[path] = hashlib.file_digest(file, "sha256").digest()
            digest.update(self._files[path])
        return digest.hexdigest()


def _indexed(folder: Path) -> list[Path]:
    """List the shards that an index names, which publishers number in more than one way."""
    indexes = matching(folder, ("model.safetensors.index.json", "pytorch_model.bin.index.json"))
    return matching(
        folder, {name for index in indexes for name in json.loads(index.read_bytes())["weight_map"].values()}
    )


def _commit(name: str, options: dict[str, object]) -> str:
    """The hub's cache names a snapshot's folder after its commit."""
    configs = ("config.json", "adapter_config.json")
    return next(Path(file).parent.name for config in configs if (file := find_file(name, config, **options)))
