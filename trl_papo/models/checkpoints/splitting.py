"""Reads a model a layer at a time while ZeRO-3 splits it.

transformers would map every file on the one process that reads, where the pages stay until all are read. It would also
pass over stored weights that have no place in the model.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from torch import Size, Tensor, distributed
from transformers import PreTrainedModel
from transformers.utils.loading_report import LoadStateDictInfo

from trl_papo.models.checkpoints.weight_files import WeightFiles

_LAYER = re.compile(r".*?\.\d+\.|.*")  # a stored name up to its first number
_ONE_EXPERT = re.compile(r"\.experts\.\d+\.")


def load_by_layer(
    model: PreTrainedModel, paths: Sequence[str], load: Callable[[dict[str, Tensor]], LoadStateDictInfo]
) -> LoadStateDictInfo:
    """Give `load` each layer's weights in turn, and return what is missing, left over or of another shape."""
    files, layers = WeightFiles(model.name_or_path, files=paths), defaultdict(list)
    for name in files.headers:
        layers[_LAYER.findall(name)[0]].append(name)
    shapes = {name: getattr(each, "ds_shape", each.shape) for name, each in model.state_dict(keep_vars=True).items()}
    info = load({})
    for names in layers.values():
        stored = {name: files.headers[name] for name in names}
        # Only the reader would meet a wrong shape, and the others would wait for it.
        if wrong := _of_another_shape(stored, shapes):
            info.mismatched_keys |= {(name, shapes[name], shapes[name]) for name in wrong}
            info.missing_keys -= set(names) | wrong
            continue
        last = load({name: files.read(name) for name in names} if distributed.get_rank() == 0 else stored)
        info.missing_keys &= last.missing_keys
        filled = shapes.keys() - last.missing_keys
        if sum(each.numel() for each in stored.values()) != sum(shapes[name].numel() for name in filled):
            info.unexpected_keys |= {name for name in stored.keys() - filled if not _ONE_EXPERT.search(name)}
    return info


def _of_another_shape(stored: dict[str, Tensor], shapes: dict[str, Size]) -> set[str]:
    """Name the model's weights that one layer's do not fit. Its experts are stored apart, and are stacked here."""
    wrong = {name for name in stored.keys() & shapes.keys() if stored[name].shape != shapes[name]}
    if experts := [name for name in stored if _ONE_EXPERT.search(name)]:
        stacks = {name for name in shapes if name.startswith(f"{_ONE_EXPERT.split(experts[0])[0]}.experts.")}
        if sum(stored[name].numel() for name in experts) != sum(shapes[name].numel() for name in stacks):
            wrong |= stacks
    return wrong
