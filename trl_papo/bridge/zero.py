"""What DeepSpeed ZeRO needs done, or checked, around TRL and transformers."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TYPE_CHECKING

import torch
from accelerate import Accelerator
from peft import PeftModel
from torch import Tensor, nn
from transformers import TrainingArguments
from trl.models.utils import unwrap_model_for_generation

from trl_papo.bridge.lock_step import in_lock_step
from trl_papo.errors import PapoError
from trl_papo.models.twin import whole
from trl_papo.replacing import replaced
from trl_papo.training.processes import Processes

if TYPE_CHECKING:
    from deepspeed import DeepSpeedEngine


def zero_stage(accelerator: Accelerator) -> int | None:
    return getattr(accelerator.state.deepspeed_plugin, "zero_stage", None)


def _is_split(model: object) -> bool:
    return hasattr(model, "zero_optimization_stage") and model.zero_optimization_stage() == 3


def _untraced(engine: "DeepSpeedEngine") -> AbstractContextManager[None]:
    """Stop the one hook that TRL leaves on. At a model's `forward` it compares the processes' calls so far."""
    coordinator = getattr(engine.optimizer, "parameter_offload", engine.optimizer).param_coordinator
    return replaced(coordinator, reset_step=lambda: None)


@contextmanager
def gathered(model: object, accelerator: Accelerator) -> Iterator[None]:
    """Under ZeRO-3, whole weights on every process: until the block ends, a forward pass is no collective call."""
    if _is_split(model):
        with unwrap_model_for_generation(model, accelerator), _untraced(model):
            yield
    else:
        yield


@contextmanager
def free_passes(
    models: Sequence[nn.Module | None], accelerator: Accelerator, processes: Processes, gather: bool
) -> Iterator[None]:
    """Let each process make its own passes without gradients. Under ZeRO-3 that takes `gather`, or else lock-step."""
    engines = [model for model in models if model is not None and _is_split(model)]
    with ExitStack() as stack:
        for engine in engines:
            stack.enter_context(gathered(engine, accelerator) if gather else _untraced(engine))
        if engines and not gather:
            policy = accelerator.unwrap_model(engines[0])
            adapter = [each for each in policy.parameters() if each.requires_grad and isinstance(policy, PeftModel)]
            stack.enter_context(in_lock_step(engines, processes, adapter))
        yield


@torch.no_grad()
def load_weights(model: nn.Module, saved: dict[str, Tensor]) -> None:
    """Also where ZeRO-3 has split them."""
    for name, weight in model.named_parameters():
        with whole([weight], writes=True):
            weight.copy_(saved[name])


def adapter_state(model: PeftModel) -> dict[str, Tensor]:
    """Return what PEFT saves an adapter from. Under ZeRO-3, `Trainer` would gather every frozen weight for it."""
    weights = dict(model.named_parameters(remove_duplicate=False))
    name, saves_embeddings = model.active_adapters[0], getattr(model, "_papo_saves_embeddings", False)
    tables = {*model.get_input_embeddings().parameters(), *model.get_output_embeddings().parameters()}
    state = model.state_dict()
    for key, weight in weights.items():
        if weight.requires_grad or name in key.split(".") or (saves_embeddings and weight in tables):
            with whole([weight]):
                state[key] = weight.detach().to("cpu", copy=True)
    return state


def buffer_sizes(weights: int, trained: int) -> dict[str, int]:
    """Give DeepSpeed's limits, in numbers of weights. Its own would let a smaller model stay gathered whole."""
    live = min(10**9, weights // 20 + 1)
    return {
        "reduce_bucket_size": min(5 * 10**8, max(trained, 10**6)),
        "stage3_max_live_parameters": live,
        "stage3_max_reuse_distance": live,
        "stage3_prefetch_bucket_size": min(5 * 10**7, live),
    }


def size_buffers(model: nn.Module, accelerator: Accelerator) -> None:
    """Fit to the model those of DeepSpeed's limits that the user's config leaves unset."""
    if not zero_stage(accelerator):
        return
    sizes = [(getattr(each, "ds_numel", each.numel()), each.requires_grad) for each in model.parameters()]
    config = accelerator.state.deepspeed_plugin.deepspeed_config["zero_optimization"]
    for name, size in buffer_sizes(sum(size for size, _ in sizes), sum(size * on for size, on in sizes)).items():
        if name.removeprefix("stage3_") not in config:
            config.setdefault(name, size)


def release_weights(engine: "DeepSpeedEngine") -> None:
    """Split again the small weights that ZeRO-3 leaves gathered after it has loaded a checkpoint.

    PEFT reads them outside their module. DeepSpeed must see that in the pass that it traces, or it fails in the next.
    """
    if _is_split(engine):
        engine.optimizer.empty_partition_cache()


def check_engine(engine: object, args: TrainingArguments) -> None:
    """A DeepSpeed config that leaves these out makes its own defaults win, in silence."""
    for ours, theirs in (("max_grad_norm", "gradient_clipping"), ("gradient_accumulation_steps",) * 2):
        if (used := getattr(engine, theirs)()) != (wanted := getattr(args, ours) or 0):
            raise PapoError(
                f'{ours}={wanted}, but DeepSpeed would use {used}. Set "{theirs}": "auto" in the DeepSpeed config.'
            )
