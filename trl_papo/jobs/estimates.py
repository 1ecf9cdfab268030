"""The disk and the GPU memory that a run will need, from the model's config alone. These are estimates."""

import copy
import math
import warnings
from dataclasses import dataclass

import torch
from peft import PeftConfig, get_peft_model

from trl_papo.config import PAPOConfig, needs_reference
from trl_papo.models.adapters import new_adapter_config
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.scoring.head import CHUNK_ELEMENTS
from trl_papo.runs.checkpoints import disk_needed

WEIGHTS = "weights, which rollouts need whole"


@dataclass(frozen=True)
class Sizes:
    frozen: int  # weights
    trained: int
    has_adapter: bool
    layers: int
    hidden: int
    mlp: int
    vocabulary: int
    experts: int = 0  # the frozen weights that are routed experts', which are never quantised


def sizes_of(checkpoint: Checkpoint, peft_config: PeftConfig | None) -> Sizes:
    config = copy.deepcopy(checkpoint.family.config)
    if checkpoint.adapter is not None:
        peft_config = PeftConfig.from_pretrained(checkpoint.adapter, **checkpoint.options)
        peft_config.inference_mode = False
    with torch.device("meta"), warnings.catch_warnings(action="ignore"):  # training will say what needs saying
        model = checkpoint.family.auto_class.from_config(config)
        widths = {module.out_features for module in model.modules() if isinstance(module, torch.nn.Linear)}
        if (adapter := new_adapter_config(model, peft_config)) is not None:
            adapter.init_lora_weights = True
            model = get_peft_model(model, adapter)
    frozen, trained = (
        sum(each.numel() for each in model.parameters() if each.requires_grad == on) for on in (False, True)
    )
    mlp = max(width for width in widths if width != len(model.get_output_embeddings().weight))
    if routed := getattr(config, "num_experts_per_tok", 0):  # a token is copied for each of its experts
        mlp = routed * (config.moe_intermediate_size + config.hidden_size // 2)
    experts = sum(each.numel() for each in model.parameters() if each.dim() == 3 and not each.requires_grad)
    layers, hidden = config.num_hidden_layers, config.hidden_size
    return Sizes(frozen, trained, adapter is not None, layers, hidden, mlp, config.vocab_size, experts)


def activation_bytes(sizes: Sizes, tokens: int, width: int, checkpointed: bool) -> int:
    """What the backward pass keeps. `width` is the bytes of one activation."""
    layer = tokens * (width * (8 * sizes.hidden + 4 * sizes.mlp) + 8 * sizes.hidden)  # the norms keep float32
    return sizes.layers * tokens * sizes.hidden * width + layer if checkpointed else sizes.layers * layer


def memory_bytes(
    sizes: Sizes, args: PAPOConfig, weight_bytes: float, tokens: int, zero_stage: int | None
) -> dict[str, float]:
    """On each process. `tokens` is a prompt and its canvas."""
    width = 2 if args.bf16 or args.fp16 or weight_bytes <= 2 else 4
    share = args.world_size if zero_stage else 1
    rows = args.per_device_train_batch_size * (2 if args.cfg_scale else 1)
    own = width if zero_stage else 4 if sizes.has_adapter else weight_bytes
    logits = 4 * 3 * max(CHUNK_ELEMENTS, sizes.vocabulary * sizes.hidden // 16)
    return {
        WEIGHTS: sizes.frozen * weight_bytes + sizes.trained * own,
        "reference model": sizes.trained * own * (needs_reference(args) and not sizes.has_adapter),
        "gradients and Adam's state": sizes.trained * (16 / share if zero_stage else 3 * own),
        "value model, with its gradients and Adam's state": sizes.trained * 16 * args.tracerl_value_model,  # not split
        "activations and logits": activation_bytes(sizes, rows * tokens, width, args.activation_checkpointing) + logits,
    }


def disk_bytes(
    sizes: Sizes, args: PAPOConfig, updates: int, weight_bytes: float, zero_stage: int | None
) -> tuple[int, float]:
    """How many checkpoints are written, and the most that they and the final model take."""
    every = math.ceil(args.save_steps * updates) if args.save_steps < 1 else args.save_steps
    by_strategy = {"no": 0, "epoch": math.ceil(args.num_train_epochs)}
    saves = by_strategy.get(args.save_strategy.value, math.ceil(updates / every))
    own = (2 if args.bf16 or args.fp16 else 4) if zero_stage else 4 if sizes.has_adapter else weight_bytes
    state = 0 if args.save_only_model else 12 + own if zero_stage else 2 * own  # DeepSpeed adds two copies of its own
    state += 12 * (args.tracerl_value_model and not args.save_only_model)
    limits = args.save_total_limit, args.resumable_checkpoints
    return saves, disk_needed(sizes.trained * own, sizes.trained * state, saves, *limits)
