"""A second device on a machine that has one. A tensor sent to `cpu:1` keeps its values and obeys a GPU's rules.

It sees each call of torch that Python makes, so not the backward pass, kernels or NCCL.
"""

import traceback
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from accelerate import PartialState
from accelerate.state import AcceleratorState
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from transformers import TrainingArguments

GPU, HOST = torch.device("cpu", 1), torch.device("cpu")
_PASSED_ON = {"__set__", "untyped_storage", "_has_compatible_shallow_copy_type", "_parse_to", "backward"}
_MAY_MIX = {"__deepcopy__", "copy_", "to", "type_as", "expand_as", "view_as", "__getitem__", "__setitem__"}


def _tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def _home(thing):
    """Views share their storage, and so their device."""
    return getattr(thing.untyped_storage() if isinstance(thing, torch.Tensor) else thing, "home", HOST)


def _placed(tensor, device):
    tensor.untyped_storage().home = device
    return tensor


def _destination(name, args, kwargs):
    """Where the call is told to put its result, if it is."""
    said = [kwargs.get("device"), *(args[1:] if name in ("to", "type_as") else ()), HOST if name == "cpu" else None]
    for each in said:
        if isinstance(each, torch.Tensor | str | torch.device):
            return _home(each) if isinstance(each, torch.Tensor) else GPU if torch.device(each) == GPU else HOST
    return None


def _broken_rule(name, args, kwargs, result_home):
    arrays = {_home(each) for each in _tensors(args, kwargs) if each.dim() and each.numel()}
    if name in ("numpy", "__array__") and result_home == GPU:
        return "NumPy cannot read a GPU's memory"
    if kwargs.get("generator") is not None and _home(kwargs["generator"]) != result_home:
        return "the generator is on another device"
    if name in ("__getitem__", "__setitem__"):
        indices = _tensors(args[1])
        if result_home == HOST and any(_home(each) == GPU and each.dim() for each in indices):
            return "a GPU index into a CPU tensor"
        if indices and any(each.dim() and _home(each) != result_home for each in _tensors(args[2:])):
            return "indexed values come from another device"
    elif name not in _MAY_MIX and arrays - {result_home} and "device" not in kwargs and name != "cpu":
        return "its tensors are on two devices"
    return None


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.home = GPU if torch.device(device) == GPU else HOST


class PretendGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.faults, self.calls_on_gpu = set(), 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        result = func(*args, **kwargs)
        if name == "__get__" and _home(args[0]) == GPU:
            attribute = func.__self__.__name__
            if attribute == "grad" and result is not None:
                return _placed(result, GPU)
            return {"device": GPU, "is_cpu": False}.get(attribute, result)
        if name in _PASSED_ON or name == "__get__":
            return result

        inputs, destination = _tensors(args, kwargs), _destination(name, args, kwargs)
        deciding = inputs[:1] if name in _MAY_MIX else inputs
        home = destination or (GPU if GPU in map(_home, deciding) else HOST)
        self.calls_on_gpu += home == GPU
        if rule := _broken_rule(name, args, kwargs, home):
            self._blame(f"{name}: {rule}")
        shared = {each.untyped_storage()._cdata for each in inputs}
        for tensor in _tensors(list(result) if isinstance(result, tuple) else result):
            if tensor.untyped_storage()._cdata not in shared:
                _placed(tensor, home)
            elif destination and _home(tensor) != home:  # a real move makes a copy
                return _placed(tensor.clone(), home)
        return result

    def _blame(self, what):
        stack = traceback.extract_stack()[:-2]
        if not any("torch/optim" in frame.filename for frame in stack):  # Adam keeps its count of steps on the CPU
            caller = next(frame for frame in reversed(stack) if "/torch/" not in frame.filename)
            self.faults.add(f"{caller.filename}:{caller.lineno} {what}")


@contextmanager
def pretend_gpu():
    """Trainers that are built in this block put their models on it."""
    with ExitStack() as stack:
        stack.callback(AcceleratorState._reset_state, reset_partial_state=True)
        PartialState._reset_state()
        stack.enter_context(patch.dict("os.environ", ACCELERATE_TORCH_DEVICE=str(GPU)))
        stack.enter_context(
            patch.object(TrainingArguments, "device", property(lambda args: args._setup_devices and GPU))
        )
        stack.enter_context(patch.object(torch, "Generator", _Generator))
        yield stack.enter_context(PretendGPU())
