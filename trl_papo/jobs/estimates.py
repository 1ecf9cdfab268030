"""The disk and the GPU memory that a run will need, from the model's config alone. These are estimates.

`benchmarks/peaks.py estimates` sets them beside measured peaks.
"""

import copy
import math
import warnings
from dataclasses import dataclass

import torch
from peft import PeftConfig, get_peft_model
from torch import nn

from trl_papo.bridge.lock_step import parts_of
from trl_papo.bridge.zero import buffer_sizes
from trl_papo.config import PAPOConfig
from trl_papo.models.adapters import new_adapter_config
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.layers.fused import FOLDED_BYTES, RolloutArithmetic
from trl_papo.models.scoring.head import CHUNK_ELEMENTS
from trl_papo.runs.checkpoints import disk_needed


@dataclass(frozen=True)
class Sizes:
    """A model's sizes, in numbers of weights or of values."""

    frozen: int
    trained: int
    has_adapter: bool
    adapted: int  # the frozen weights under an adapter
    experts: int  # the frozen weights that are routed experts', which are never quantised
    largest_part: int  # of those that lock-step gathers at once
    largest_module: int  # of those that DeepSpeed gathers at once
    layers: int
    hidden: int
    mlp: int
    keys: int  # of one token in one layer; it has as many values
    vocabulary: int


@dataclass(frozen=True)
class Launch:
    """How a run's processes share its state."""

    processes: int = 1
    zero_stage: int | None = None
    offloads_weights: bool = False  # to the host
    offloads_optimizer: bool = False


@dataclass(frozen=True, kw_only=True)
class Load:
    """What a process works on. A field that is not explained here is the `PAPOConfig` field of the same name."""

    weight_bytes: float  # of a frozen weight
    width: int  # the bytes of an activation
    prompt: int  # the longest one's tokens
    canvas: int
    steps: int
    block: int
    block_causal: bool
    cached: bool
    compiled: bool  # the cache then lasts through the updates
    masks: bool = True  # otherwise each step's conditioning is kept, and whole rows are encoded before each block
    guided: bool  # every pass has twice the rows
    states: int  # of a rollout, that share a pass
    has_reference: bool
    has_value_model: bool
    num_generations: int
    per_device_train_batch_size: int
    gradient_accumulation_steps: int
    steps_per_generation: int
    rollout_batch_size: int | None
    activation_checkpointing: bool
    ds3_gather_for_generation: bool

    @property
    def rollouts(self) -> int:
        return self.per_device_train_batch_size * self.steps_per_generation


@dataclass(frozen=True)
class Memory:
    """The bytes on each process, by their use. Rollouts and updates take turns, so only the larger counts."""

    lasting: dict[str, float]
    rollouts: dict[str, float]
    update: dict[str, float]

    @property
    def peak(self) -> float:
        return sum(self.lasting.values()) + max(sum(self.rollouts.values()), sum(self.update.values()))


def _count(module: nn.Module, recurse: bool = True) -> int:
    return sum(each.numel() for each in module.parameters(recurse))


def sizes_of(checkpoint: Checkpoint, peft_config: PeftConfig | None) -> Sizes:
    """Count a model's weights, by building it without any."""
    config = copy.deepcopy(checkpoint.family.config)
    if checkpoint.adapter is not None:
        peft_config = PeftConfig.from_pretrained(checkpoint.adapter, **checkpoint.options)
        peft_config.inference_mode = False
    with torch.device("meta"), warnings.catch_warnings(action="ignore"):  # training will say what needs saying
        model = checkpoint.family.auto_class.from_config(config)
        widths = {module.out_features for module in model.modules() if isinstance(module, nn.Linear)}
        part, module = max(map(_count, parts_of(model))), max(_count(each, False) for each in model.modules())
        if (adapter := new_adapter_config(model, peft_config)) is not None:
            adapter.init_lora_weights = True
            model = get_peft_model(model, adapter)
    trained = sum(each.numel() for each in model.parameters() if each.requires_grad)
    mlp = max(width for width in widths if width != len(model.get_output_embeddings().weight))
    config = config.get_text_config()
    routed = getattr(config, "num_experts_per_tok", 0) or getattr(config, "top_k_experts", 0)
    if routed:  # a token is copied for each of its experts
        mlp = routed * (config.moe_intermediate_size + config.hidden_size // 2)
    first = config.per_layer_config[0] if getattr(config, "is_heterogeneous", False) else config
    heads = first.num_attention_heads
    head = getattr(first, "head_dim", None) or config.hidden_size // heads
    return Sizes(
        frozen=_count(model) - trained,
        trained=trained,
        has_adapter=adapter is not None,
        adapted=sum(each.numel() for name, each in model.named_parameters() if ".base_layer." in name),
        experts=sum(each.numel() for each in model.parameters() if each.dim() == 3 and not each.requires_grad),
        largest_part=part,
        largest_module=module,
        layers=config.num_hidden_layers,
        hidden=config.hidden_size,
        mlp=mlp,
        keys=head * (getattr(first, "num_key_value_heads", None) or getattr(config, "n_kv_heads", None) or heads),
        vocabulary=config.vocab_size,
    )


def _trained_bytes(sizes: Sizes, load: Load, launch: Launch) -> float:
    """Give the bytes of one trained weight. Without DeepSpeed, which has its own copy, an adapter is in float32."""
    return load.width if launch.zero_stage else 4 if sizes.has_adapter else load.weight_bytes


def _logit_bytes(sizes: Sizes, positions: int) -> int:
    """Give the size of one chunk of logits in float32."""
    return 4 * min(positions * sizes.vocabulary, max(CHUNK_ELEMENTS, sizes.vocabulary * sizes.hidden // 16))


def _rollout_bytes(sizes: Sizes, load: Load) -> dict[str, float]:
    rows = min(load.rollouts, load.rollout_batch_size or load.rollouts) * (1 + load.guided)
    length = load.prompt + load.canvas
    fed, read = rows * length, rows * load.canvas
    if load.block_causal:  # a group's prompt is fed once, and then two blocks at most
        fed = max(math.ceil(rows / load.num_generations) * (load.prompt + load.block), rows * 2 * load.block)
        read = rows * load.block
    if not load.masks:
        fed = rows * max(load.block, length - load.block)
    at_once = min(fed, RolloutArithmetic.tokens_at_once or fed) if load.masks else fed
    layer = max(
        fed * (5 * sizes.hidden + 3 * sizes.keys), fed * sizes.hidden + at_once * (sizes.hidden + 3 * sizes.mlp)
    )
    of_a_step = load.block * sizes.hidden * load.width
    folded = min(FOLDED_BYTES, 4 * sizes.adapted) * (load.width == load.weight_bytes == 4)
    return {
        "the cache": rows * length * (sizes.layers + 1) * 2 * sizes.keys * load.width * load.cached,
        "activations and logits": max(layer * load.width, 3 * _logit_bytes(sizes, read)) + folded,
        "trajectories": (load.rollouts + 2 * rows) * load.steps * load.canvas * 8,
        "the steps' conditioning": 0 if load.masks else 2 * load.rollouts * load.steps * of_a_step,
    }


def _update_bytes(sizes: Sizes, load: Load) -> float:
    """Give what the backward pass keeps, with a chunk of logits and its gradient."""
    rows = load.per_device_train_batch_size * load.states * (1 + load.guided)
    tokens, width = rows * (load.prompt + load.canvas * (2 - load.masks)), load.width
    layer = tokens * (width * (6 * sizes.hidden + 2 * sizes.keys + 4 * sizes.mlp) + 8 * sizes.hidden)
    if load.weight_bytes > width:  # each weight's cast is kept too
        layer += (sizes.frozen + sizes.trained) * width // sizes.layers
    kept = (
        sizes.layers * tokens * sizes.hidden * width + layer if load.activation_checkpointing else sizes.layers * layer
    )
    return kept + 4 * _logit_bytes(sizes, rows * (load.block if load.block_causal else load.canvas))


def memory_of(sizes: Sizes, load: Load, launch: Launch) -> Memory:
    """Estimate the memory of each process's device."""
    own, count, is_split = _trained_bytes(sizes, load, launch), launch.processes, launch.zero_stage == 3
    weights = sizes.frozen * load.weight_bytes + sizes.trained * own
    reference = weights * (load.has_reference and not sizes.has_adapter)
    share = 1 if not is_split else 0 if launch.offloads_weights else 1 / count
    rollouts, update = _rollout_bytes(sizes, load), {"activations and logits": _update_bytes(sizes, load)}
    if launch.zero_stage:  # float32 weights, both moments, the gradient, and a bucket in which gradients travel
        buffers = buffer_sizes(sizes.frozen + sizes.trained, sizes.trained)
        part = sizes.trained / count * (not launch.offloads_optimizer)
        update = {use: max(size, 4 * part) for use, size in update.items()}  # its step has a gradient in float32
        state = part * (12 + own) + min(sizes.trained, buffers["reduce_bucket_size"]) * own
    else:  # DDP keeps a second copy of the gradient
        state = sizes.trained * own * (3 + (count > 1))
    if is_split:
        stored = max(load.weight_bytes, load.width * bool(sizes.experts))
        held = sizes.largest_part * stored + sizes.trained * own * sizes.has_adapter
        rollouts["gathered weights"] = weights + reference if load.ds3_gather_for_generation else held
        # A module's shards arrive in one buffer and are joined in another, and the next module's are on their way.
        update["gathered weights"] = (3 * sizes.largest_module + 2 * buffers["stage3_max_live_parameters"]) * stored
    lasting = {
        "the compiled steps' cache": rollouts.pop("the cache") if load.compiled else 0,
        "this process's share of the weights" if is_split else "weights": weights * share,
        "reference model": reference * share,
        "gradients and Adam's state": state,
        "value model, with its gradients and Adam's state": sizes.trained * 16 * load.has_value_model,  # not split
    }
    return Memory(lasting, rollouts, update)


def update_count(args: PAPOConfig, rows: int) -> int:
    """Count the updates of a run on so many rows."""
    cycles = args.num_train_epochs * (rows // (args.generation_batch_size // args.num_generations))
    in_epochs = cycles * args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps
    return args.max_steps if args.max_steps > 0 else math.ceil(in_epochs)


def save_count(args: PAPOConfig, updates: int) -> int:
    """Count the checkpoints that a run of so many updates writes."""
    every = math.ceil(args.save_steps * updates) if args.save_steps < 1 else args.save_steps
    by_strategy = {"no": 0, "epoch": math.ceil(args.num_train_epochs)}
    return by_strategy.get(args.save_strategy.value, math.ceil(updates / every))


def disk_bytes(sizes: Sizes, load: Load, launch: Launch, args: PAPOConfig, saves: int) -> float:
    """Give the most that so many checkpoints and the final model take."""
    own = _trained_bytes(sizes, load, launch)
    state = 0 if args.save_only_model else 12 + own if launch.zero_stage else 2 * own  # DeepSpeed adds two copies
    state += 12 * (args.tracerl_value_model and not args.save_only_model)
    limits = args.save_total_limit, args.resumable_checkpoints
    return disk_needed(sizes.trained * own, sizes.trained * state, saves, *limits)
