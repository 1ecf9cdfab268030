"""Large float32 linear layers go through torch's oneDNN on processors where its default library, MKL, is slower.

torch's public switch, `torch.backends.mkldnn.matmul.fp32_precision`, reaches oneDNN only by allowing it fewer bits,
and its public oneDNN tensors copy every input and result. So a private operator is called, here and nowhere else.
The choice rests on the processor and on shapes, never on a timing, so it is the same in every process and on resuming.
"""

import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear as default_linear
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeExperts

SWITCH = "TRL_PAPO_ONEDNN"  # an environment variable; 0 leaves every product to torch's default

UNCACHED_WEIGHTS = 2**23  # a weight too large for the processor's cache gains from two rows on
# oneDNN builds a kernel for each shape, in 2 ms, and keeps its 0.6 MiB. So rows are cut and padded to these few counts.
_HEIGHTS = (8, 16, 24, 32, 40, 48, 64, 80, 96, 112, 128, 192, 256, 512)
_WIDTH = 4096  # the outputs of one call, so that a chunk of logits never exists twice


class Limits(NamedTuple):
    """Below any of these, a call costs more than it gains."""

    side: int
    weights: int
    rows: int
    work: int


def _onednn(rows: Tensor, weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(rows, weight, None, "none", [], None)


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    return described.read_text() if described.exists() else platform.processor()


@cache
def limits() -> Limits:
    """AMD's family 26, Zen 5, is the first to work on 512 bits at once, so there smaller products gain too."""
    family = re.search(r"family\W+(\d+)", _processor(), re.IGNORECASE)
    return Limits(192, 10**5, 4, 2**20) if family and int(family[1]) >= 26 else Limits(256, 2**18, 16, 2**24)


def _is_amd_with_avx512() -> bool:
    """Say whether MKL leaves the widest instructions unused, as it does on processors that are not Intel's."""
    return "AuthenticAMD" in _processor() and torch.backends.cpu.get_cpu_capability() == "AVX512"


@cache
def is_faster_here() -> bool:
    """Say whether this processor gains and this torch has a working operator. A machine with a GPU is left alone."""
    if torch.accelerator.is_available():
        return False
    with suppress(AttributeError, OSError, RuntimeError, TypeError):
        ones = torch.ones(2, 2, dtype=torch.float32, device="cpu")
        return _is_amd_with_avx512() and torch.backends.mkl.is_available() and _onednn(ones, ones).equal(2 * ones)
    return False


def _is_on() -> bool:
    matmul = getattr(torch.backends.mkldnn, "matmul", None)  # a user who allows bf16 there has faster products still
    is_allowed = bool(torch.backends.mkldnn.enabled) and getattr(matmul, "fp32_precision", None) != "bf16"
    return is_allowed and os.environ.get(SWITCH) != "0" and is_faster_here()


def _is_large(outputs: int, inputs: int) -> bool:
    return outputs * inputs >= limits().weights and min(outputs, inputs) >= limits().side


def gains(hidden: Tensor, weight: Tensor) -> bool:
    """Say whether oneDNN should multiply `hidden` (..., inputs) by `weight` (outputs, inputs)."""
    if not hidden.is_cpu or torch.compiler.is_compiling() or weight.numel() < (least := limits()).weights:
        return False
    rows, size = hidden.numel() // weight.shape[1], weight.numel()
    return (
        (rows > 1 if size >= UNCACHED_WEIGHTS else rows >= least.rows and rows * size >= least.work)
        and _is_large(*weight.shape)
        and hidden.dtype == weight.dtype == torch.float32
        and {type(hidden), type(weight)} <= {Tensor, nn.Parameter}
        and (weight.is_contiguous() or weight.T.is_contiguous())
        and not (hasattr(weight, "ds_id") and torch.is_grad_enabled())  # ZeRO-3 has a backward pass of its own
        and not (torch.is_autocast_enabled("cpu") or torch.jit.is_tracing())
        and not torch._C._are_functorch_transforms_active()
        and _is_on()
    )


def _cut(rows: int) -> list[int]:
    """Cut whole pieces off until at most 128 rows are left, which little padding rounds up."""
    heights = []
    while rows > 128:
        heights.append(max(height for height in _HEIGHTS if height <= rows))
        rows -= heights[-1]
    return [*heights, rows] if rows else heights


def _padded_product(rows: Tensor, weight: Tensor) -> Tensor:
    missing = next(height for height in _HEIGHTS if height >= len(rows)) - len(rows)
    try:
        result = _onednn(nn.functional.pad(rows, (0, 0, 0, missing)) if missing else rows, weight)
    except RuntimeError:
        return default_linear(rows, weight)
    return result.resize_(len(rows), len(weight)) if missing else result


def product(hidden: Tensor, weight: Tensor, onto: Tensor | None = None) -> Tensor:
    """Multiply where `gains` allows it, without gradients. With `onto`, the result is added to that in place."""
    rows, shape = (
        hidden if hidden.dim() == 2 else hidden.reshape(-1, hidden.shape[-1]),
        (*hidden.shape[:-1], len(weight)),
    )
    heights = _cut(len(rows))
    width = _WIDTH if weight.is_contiguous() else len(weight)  # oneDNN's fast kernels read no weight with gaps
    if len(heights) == 1 and len(weight) <= width:
        result = _padded_product(rows, weight)
        if hidden.dim() != 2:
            result.resize_(shape)  # a view could not be changed in place under autograd
        return result if onto is None else onto.add_(result)
    result = hidden.new_empty(shape) if onto is None else onto
    write = Tensor.copy_ if onto is None else Tensor.add_
    for part, columns in zip(weight.split(width), result.view(len(rows), -1).split(width, dim=1), strict=True):
        for piece, tile in zip(rows.split(heights), columns.split(heights), strict=True):
            write(tile, _padded_product(piece, part))
    return result


class _Product(torch.autograd.Function):
    """The weight's gradient stays with torch's default, since oneDNN would first need a transposed copy."""

    @staticmethod
    def forward(context: Any, hidden: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(hidden if weight.requires_grad else None, weight)
        return product(hidden, weight)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (hidden, weight), (for_hidden, for_weight) = context.saved_tensors, context.needs_input_grad
        of_weight = gradient.flatten(0, -2).T @ hidden.flatten(0, -2) if for_weight else None
        return linear(gradient, weight.T) if for_hidden else None, of_weight


def linear(hidden: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Give what `torch.nn.functional.linear` gives, through oneDNN where that gains."""
    if not gains(hidden, weight):
        return default_linear(hidden, weight, bias)
    result = _Product.apply(hidden, weight) if torch.is_grad_enabled() else product(hidden, weight)
    return result if bias is None else result.add_(bias)


class _SavedAsItWas(nn.Module):
    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        """Pickle and copy the module as its library's class, so that a file opens without this package."""
        return object.__new__, (type(self).__bases__[-1],), self.__getstate__()


class FastLinear(_SavedAsItWas, nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias) if gains(input, self.weight) else super().forward(input)


class FastExperts(_SavedAsItWas, Qwen3MoeExperts):
    gate_up_proj: nn.Parameter
    down_proj: nn.Parameter
    act_fn: nn.Module

    def forward(self, tokens: Tensor, chosen: Tensor, weights: Tensor) -> Tensor:
        """Leave trained experts to transformers, which writes their gradients straight into one tensor."""
        firsts, seconds = self.gate_up_proj, self.down_proj
        is_kept = torch.is_grad_enabled() and any(w.requires_grad or hasattr(w, "ds_id") for w in (firsts, seconds))
        if is_kept or not gains(tokens[: chosen.numel() // len(firsts)], firsts[0]):  # an expert's share of the tokens
            return super().forward(tokens, chosen, weights)
        mixed = torch.zeros_like(tokens)
        for number in chosen.unique().tolist():
            rows, ranks = (chosen == number).nonzero(as_tuple=True)
            gate, up = linear(tokens.index_select(0, rows), firsts[number]).chunk(2, dim=-1)
            mixed.index_add_(0, rows, linear(self.act_fn(gate) * up, seconds[number]) * weights[rows, ranks, None])
        return mixed


def use_fast_products(model: nn.Module) -> None:
    """Give a model's large linear layers and experts the subclasses above. Their weights and hooks stay.

    The change lasts, because activation checkpointing calls the modules again after a pass has returned.
    """
    module: Any  # of any library
    for module in model.modules():
        if type(module) is nn.Linear and _is_large(module.out_features, module.in_features):
            faster: type[nn.Module] = FastLinear
        elif type(module) is Qwen3MoeExperts and _is_large(2 * module.intermediate_dim, module.hidden_dim):
            faster = FastExperts
        else:
            continue
        if _is_on():
            module.__class__ = faster
