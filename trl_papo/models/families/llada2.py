"""LLaDA2.0 and 2.1: GLM-4-MoE's arithmetic in blocks, under its own module names, so that published adapters fit."""

from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor, nn
from transformers import initialization
from transformers.models.qwen2.modeling_qwen2 import Qwen2MLP, Qwen2RMSNorm
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeMLP

from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.experts import ExpertsConfig, ExpertsModel, OwnMixing, SparseMLP, scores_in_float32
from trl_papo.models.layers.layer import DecoderLayer, LayerParts
from trl_papo.models.layers.qwen import mlp_parts


class LLaDA2MoeConfig(ExpertsConfig):
    model_type = "llada2_moe"
    rotary_share: ClassVar = 0.5
    implemented: ClassVar = {
        "partial_rotary_factor": (0.5,),
        **dict.fromkeys(("use_qk_norm", "use_rmsnorm", "moe_router_enable_expert_bias"), (True,)),
        **dict.fromkeys(
            ("use_bias", "use_qkv_bias", "norm_softmax", "using_split_qkv_in_self_attention"), (False, None)
        ),
    }
    harmless: ClassVar = (
        *ExpertsConfig.harmless,
        *(
            "rotary_dim",
            "score_function",
            "norm_topk_prob",
            "router_dtype",
            "norm_head",
            "output_dropout",
        ),  # never read
    )
    undeclared_mask: ClassVar = "<|mask|>"

    head_dim: int = 128
    moe_intermediate_size: int = 512
    first_k_dense_replace: int = 1
    num_shared_experts: int = 1
    n_group: int = 8
    topk_group: int = 4
    routed_scaling_factor: float = 2.5
    block_length: int = 32  # published configs lack it


class GroupedRouter(nn.Module):
    """Sigmoid scores. A frozen bias takes part in choosing the experts, and none in weighing them."""

    expert_bias: Tensor

    def __init__(self, config: LLaDA2MoeConfig) -> None:
        super().__init__()
        self.config = config
        self.weight = nn.Parameter(torch.empty(config.num_experts, config.hidden_size))
        self.register_buffer("expert_bias", torch.zeros(config.num_experts, dtype=torch.float32))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The bias moves with the model, but no cast rounds it."""
        bias = self.expert_bias
        super()._apply(fn, recurse)
        if self.expert_bias.dtype != bias.dtype:
            self.expert_bias = bias.to(self.expert_bias.device)
        return self

    def forward(self, tokens: Tensor, given: Tensor | None = None) -> tuple[Tensor, Tensor]:
        scores = scores_in_float32(tokens, self.weight).sigmoid()
        chosen = self._choose(scores.detach()) if given is None else given
        weights = scores.gather(1, chosen)
        return chosen, weights / (weights.sum(dim=1, keepdim=True) + 1e-20) * self.config.routed_scaling_factor

    def _choose(self, scores: Tensor) -> Tensor:
        config = self.config
        groups = (scores + self.expert_bias).unflatten(1, (config.n_group, -1))
        best = groups.topk(2).values.sum(dim=2).topk(config.topk_group).indices
        others = torch.ones_like(groups[..., 0], dtype=torch.bool).scatter(1, best, False)
        return groups.masked_fill(others[..., None], -torch.inf).flatten(1).topk(config.num_experts_per_tok).indices


class LLaDA2SparseMLP(SparseMLP):
    def __init__(self, config: LLaDA2MoeConfig, index: int) -> None:
        super().__init__(config, index)
        self.gate = GroupedRouter(config)
        self.shared_experts = Qwen3MoeMLP(config, config.moe_intermediate_size * config.num_shared_experts)

    def route(self, tokens: Tensor, given: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.gate(tokens, given)

    def forward(self, hidden: Tensor, ops: OwnMixing | None = None) -> Tensor:
        return super().forward(hidden, ops) + self.shared_experts(hidden)


class LLaDA2Attention(nn.Module):
    def __init__(self, config: LLaDA2MoeConfig) -> None:
        super().__init__()
        heads, shared, size = config.num_attention_heads, config.num_key_value_heads, config.head_dim
        self.config, self.head_dim, self.num_key_value_groups = config, size, heads // shared
        self.query_key_value = nn.Linear(config.hidden_size, (heads + 2 * shared) * size, bias=False)
        self.query_layernorm = Qwen2RMSNorm(size, config.rms_norm_eps)
        self.key_layernorm = Qwen2RMSNorm(size, config.rms_norm_eps)
        self.dense = nn.Linear(heads * size, config.hidden_size, bias=False)


class LLaDA2Layer(DecoderLayer):
    def __init__(self, config: LLaDA2MoeConfig, index: int) -> None:
        super().__init__()
        self.index = index
        self.attention = LLaDA2Attention(config)
        self.mlp = Qwen2MLP(config) if index < config.first_k_dense_replace else LLaDA2SparseMLP(config, index)
        self.input_layernorm = Qwen2RMSNorm(config.hidden_size, config.rms_norm_eps)
        self.post_attention_layernorm = Qwen2RMSNorm(config.hidden_size, config.rms_norm_eps)

    def parts(self) -> LayerParts:
        attention = self.attention
        return LayerParts(
            attention,
            self.input_layernorm,
            (attention.query_key_value,),
            attention.dense,
            self.post_attention_layernorm,
            mlp_parts(self.mlp),
            attention.query_layernorm,
            attention.key_layernorm,
        )


class LLaDA2MoeModelLM(ExpertsModel):
    config_class = LLaDA2MoeConfig
    embeddings_name = "word_embeddings"
    _no_split_modules: ClassVar = ["LLaDA2Layer"]
    _tied_weights_keys: ClassVar = {"lm_head.weight": "model.word_embeddings.weight"}
    _keep_in_fp32_modules_strict: ClassVar = ["expert_bias"]

    def new_layer(self, index: int) -> DecoderLayer:
        return LLaDA2Layer(self.config, index)

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, GroupedRouter):
            initialization.normal_(module.weight, std=self.config.initializer_range)


class LLaDA2(BlockCausal, DecoderFamily):
    name = "LLaDA2"
    model_class = LLaDA2MoeModelLM
    lora_targets = ("query_key_value", "dense", "gate_proj", "up_proj", "down_proj")  # the routed experts have none
