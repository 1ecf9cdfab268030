"""Says which tensors in a checkpoint's files make which of a model's weights, without loading the model."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    dot_natural_key,
    rename_source_key,
    revert_weight_conversion,
)

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.weight_files import WeightFiles
from trl_papo.models.families.family import family_of


def empty_model(config: PreTrainedConfig) -> PreTrainedModel:
    """Build a config's model on the meta device, where its weights have shapes and take no memory."""
    with torch.device("meta"):
        return family_of(config).auto_class.from_config(config, dtype=torch.float32, trust_remote_code=False)


@dataclass
class Part:
    """Tensors of the files that are loaded together. Most parts are one tensor; a layer's experts are many."""

    name: str  # the first weight of the model that they make, or else the stored name
    stored: dict[str, str | None] = field(default_factory=dict)  # each name, and the converter's pattern that it fits
    loaded: dict[str, torch.Size] = field(default_factory=dict)  # the model's weights that they make, if any

    @property
    def is_converted(self) -> bool:
        return any(self.stored.values())


class Layout:
    """Pairs the names in a checkpoint's files with a model's own, by the rules with which transformers loads it.

    Attributes:
        parts: Every stored tensor is in one of these.
        part_of: The part of each weight of the model that the files hold.
        shapes: The shape of every weight of the model.
        ties: For each of these, the names under which the model has that same tensor, its own first.
    """

    def __init__(self, model: PreTrainedModel, files: WeightFiles) -> None:
        self.model, self.files = model, files
        state, transforms = model.state_dict(keep_vars=True), get_model_conversion_mapping(model)
        renamings = [each for each in transforms if isinstance(each, WeightRenaming)]
        self._converters = [each for each in transforms if isinstance(each, WeightConverter)]
        parts: dict[str, Part] = {}
        for stored in sorted(files.headers, key=dot_natural_key):
            name, pattern = rename_source_key(stored, renamings, self._converters, model.base_model_prefix, state)
            if stored in state or name not in state:
                name, pattern = stored, None
            parts.setdefault(name, Part(name)).stored[stored] = pattern
        for name in parts.keys() & state.keys():
            headers = self._load(parts[name], files.headers.__getitem__)
            parts[name].loaded = {each: header.shape for each, header in headers.items()}
        self.parts = list(parts.values())
        self.part_of = {name: part for part in self.parts for name in part.loaded}
        self.shapes = {name: weight.shape for name, weight in state.items()}
        sharing = defaultdict(list)
        for name, weight in state.items():
            sharing[id(weight)].append(name)
        self.ties = {name: list(dict.fromkeys([name, *sharing[id(weight)]])) for name, weight in state.items()}

    def check(self) -> None:
        """Refuse files from which the model would not load."""
        missing = [name for name, tied in self.ties.items() if not any(each in self.part_of for each in tied)]
        misshapen = [name for name, part in self.part_of.items() if part.loaded[name] != self.shapes[name]]
        for names, problem in ((missing, "lacks"), (misshapen, "has another shape than its config for")):
            if names:
                raise PapoError(
                    f"{self.files.path} is not in {type(self.model).__name__}'s layout: it {problem} {len(names)} "
                    f"weights, such as {min(names)}. Check that it was saved or downloaded whole."
                )

    def holder(self, name: str) -> str:
        """Give the name under which the files hold a weight, which for a tied one may be its twin's."""
        return next(each for each in self.ties[name] if each in self.part_of)

    def read(self, name: str) -> Tensor:
        """Read one of the model's weights from the files."""
        name = self.holder(name)
        return self._load(self.part_of[name], self.files.read)[name]

    def as_stored(self, part: Part, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Turn new values for all of a part's weights into the tensors that its files would hold."""
        if not part.is_converted:
            return dict(zip(part.stored, weights.values(), strict=False))
        pieces = revert_weight_conversion(self.model, dict(weights))
        return {name: piece.clone() for name, piece in pieces.items()}  # a view would keep the whole stack in memory

    def _load(self, part: Part, read: Callable[[str], Tensor]) -> dict[str, Tensor]:
        name, (first, pattern) = part.name, next(iter(part.stored.items()))
        if pattern is None:
            return {name: read(first)}
        converter = copy.deepcopy(next(each for each in self._converters if pattern in each.source_patterns))
        for stored, pattern in part.stored.items():
            converter.add_tensor(name, stored, pattern, read(stored))
        try:
            converted = converter.convert(name, model=self.model, config=self.model.config)
        except (RuntimeError, ValueError, KeyError) as error:
            raise PapoError(f"The weights in {self.files.path} do not make up {name}: {error}") from error
        return {each: value[0] if isinstance(value, list) else value for each, value in converted.items()}
