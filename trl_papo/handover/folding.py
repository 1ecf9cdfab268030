"""Folds an adapter into its base a module at a time. PEFT does the arithmetic, and the base stays in its files.

The adapter is put on a model whose weights are placeholders that take no memory. Each adapted module is then given its
real weights, merged and dropped.
"""

from collections.abc import Iterator, Mapping

import torch
from peft import PeftConfig, load_peft_weights
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils import ModulesToSaveWrapper
from torch import Tensor, nn
from transformers import PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.handover.layout import Layout
from trl_papo.models.adapters import WRAPPERS, fit_base, load_adapter
from trl_papo.models.adapters.adapter_checks import KINDS
from trl_papo.models.checkpoints.hub import hub_options, reading
from trl_papo.models.checkpoints.weight_files import WeightFiles

# These load without looking at the base's values. Any other may, as PiSSA does, so its modules are read first.
_BLIND_KINDS = set(KINDS) - {"FROD", "OSF", "PSOFT", "ADALORA"}  # PEFT 0.18 cannot assign all of AdaLoRA's weights
_BLIND_STARTS = (True, False, "gaussian", "orthogonal", "eva")
_NOTHING = torch.tensor(torch.nan)  # so a result that used a placeholder is refused as not finite


def _is_placeholder(weight: Tensor) -> bool:
    return weight.data_ptr() == _NOTHING.data_ptr()


def _prefixes(name: str) -> Iterator[str]:
    while name := name.rpartition(".")[0]:
        yield name


def _merged(module: nn.Module) -> nn.Module:
    """What PEFT's `merge_and_unload` does to each module. Its `safe_merge` would take another copy of each weight."""
    if unload := getattr(type(module), "unload_and_optionally_merge_module", None):
        module = unload(module, merge=True, safe_merge=False, adapter_names=None)
    elif isinstance(module, BaseTunerLayer):
        module.merge()
        module = module.get_base_layer()
    for name, child in module.named_children():
        module.add_module(name, _merged(child))
    return module


class Folding:
    """The weights of a base with an adapter folded in. The arithmetic is in float32.

    Args:
        model: The base on the meta device. Its config is changed where the adapter adds tokens or unties the head.
        files: The base's weights.
        adapter: The adapter's folder or hub id.
        options: How the hub is asked for the adapter.
    """

    def __init__(self, model: PreTrainedModel, files: WeightFiles, adapter: str, options: Mapping[str, object]) -> None:
        self._model, self._adapter = model, adapter
        with reading(adapter, "adapter"):
            config = PeftConfig.from_pretrained(adapter, **hub_options(options))
            saved = load_peft_weights(adapter, device="cpu", **hub_options(options))
        if config.is_prompt_learning:
            raise PapoError(f"The adapter in {adapter} cannot be merged: it is a learned prompt, and no weight.")
        fit_base(model, saved)
        self._layout = layout = Layout(model, files)
        is_blind = (
            config.peft_type.value in _BLIND_KINDS and getattr(config, "init_lora_weights", True) in _BLIND_STARTS
        )
        named = {module for name in saved for module in _prefixes(name.removeprefix("base_model.model."))}
        self._hold(set() if is_blind else named)

        modules = dict(model.named_modules(remove_duplicate=False))
        self._places = {name: (modules[path], key) for name in layout.shapes for path, _, key in [name.rpartition(".")]}
        load_adapter(model, adapter, assign=is_blind, **options)
        wrapped = {path for path, module in model.named_modules() if isinstance(module, WRAPPERS)}
        self._wrapper_of = {name: path for name in layout.shapes for path in _prefixes(name) if path in wrapped}
        # What the adapter has written into the base itself, such as biases. A tied weight follows its twin.
        held = {name: getattr(*place).detach() for name, place in self._places.items()}
        self._ready = {
            name: held[twin] for name in held for twin in reversed(layout.ties[name]) if not _is_placeholder(held[twin])
        }

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        """Give each tensor under its name in the base's files. Those that the adapter left alone are not converted."""
        layout = self._layout
        yield from self._untied()
        for part in layout.parts:
            if any(map(self._is_changed, part.loaded)):
                yield from layout.as_stored(part, {name: self._take(name) for name in part.loaded}).items()
            else:
                yield from ((name, layout.files.read(name)) for name in part.stored)

    def _hold(self, modules: set[str]) -> None:
        """Gives these modules their real weights, and all others placeholders."""
        layout = self._layout
        weights: dict[str, Tensor] = {}
        for name, empty in self._model.state_dict(keep_vars=True).items():
            if name not in weights:
                is_read = any(twin.rpartition(".")[0] in modules for twin in layout.ties[name])
                value = self._read(name) if is_read else _NOTHING.expand(empty.shape)
                value = nn.Parameter(value) if isinstance(empty, nn.Parameter) else value
                weights |= dict.fromkeys(layout.ties[name], value)
        self._model.load_state_dict(weights, assign=True)

    def _read(self, name: str) -> Tensor:
        """A weight of the base, with rows of zeros for added tokens."""
        weight, shape = self._layout.read(name), self._layout.shapes[name]
        weight = weight.float() if weight.is_floating_point() else weight
        if weight.shape == shape:
            return weight
        return torch.cat([weight[: shape[0]], weight.new_zeros(max(0, shape[0] - len(weight)), *shape[1:])])

    def _is_changed(self, name: str) -> bool:
        is_resized = (
            name in self._layout.part_of and self._layout.part_of[name].loaded[name] != self._layout.shapes[name]
        )
        return name in self._wrapper_of or name in self._ready or is_resized

    def _take(self, name: str) -> Tensor:
        """A weight's final value, which is then no longer held here."""
        if name in self._wrapper_of:
            self._merge(self._wrapper_of[name])
        return self._ready.pop(name) if name in self._ready else self._read(name)

    def _merge(self, path: str) -> None:
        names = [name for name, wrapper in self._wrapper_of.items() if wrapper == path]
        wrapper = self._model.get_submodule(path)
        for name in names:
            del self._wrapper_of[name]
            module, key = self._places.pop(name)
            if not isinstance(wrapper, ModulesToSaveWrapper):  # which holds a whole module of its own
                # A copy, because merging into a tied weight would change its twin too.
                value = self._ready[name].clone() if name in self._ready else self._read(name)
                setattr(module, key, nn.Parameter(value) if isinstance(getattr(module, key), nn.Parameter) else value)
        refusal = f"The adapter in {self._adapter} cannot be merged into {path}"
        try:
            with torch.no_grad():
                merged = _merged(wrapper).state_dict(prefix=f"{path}.")
        except (ValueError, AttributeError, RuntimeError) as error:
            raise PapoError(f"{refusal}: {str(error) or 'PEFT has no way to merge this kind'}") from error
        if strangers := merged.keys() ^ set(names):
            raise PapoError(f"{refusal}: the base has no place for {min(strangers)}. Hand over the adapter as it is.")
        if not all(weight.isfinite().all() for weight in merged.values()):
            raise PapoError(f"{refusal}: the result is not finite. Merge an earlier checkpoint.")
        self._ready |= merged
        self._model.set_submodule(path, nn.Identity())

    def _untied(self) -> Iterator[tuple[str, Tensor]]:
        """Where the adapter makes tied weights differ, the config unties them, and each needs its own tensor."""
        layout = self._layout
        tied = [name for name, twins in layout.ties.items() if len(twins) > 1]
        if not any(map(self._is_changed, tied)):
            return
        final = {name: self._take(name).clone() for name in tied}  # safetensors refuses tensors that share memory
        self._ready |= {name: weight for name, weight in final.items() if name in layout.part_of}
        if not all(final[name].equal(final[twin]) for name in tied for twin in layout.ties[name]):
            self._model.config.tie_word_embeddings = False
            yield from ((name, weight) for name, weight in final.items() if name not in layout.part_of)
