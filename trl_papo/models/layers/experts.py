"""A mixture of experts in a layer's MLP: transformers' stacked experts, behind a router that works in float32.

The experts are one module with two parameters, which every pass calls whatever the routing. So no process waits for
another under DDP or ZeRO, and an expert with no token simply has a zero gradient.
"""

import copy
from typing import ClassVar

import torch
from torch import Tensor, nn
from transformers import initialization
from transformers.conversion_mapping import get_checkpoint_conversion_mapping, register_checkpoint_conversion_mapping
from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeExperts, Qwen3MoeMLP

from trl_papo.errors import PapoError
from trl_papo.models.layers.arithmetic import Arithmetic
from trl_papo.models.layers.layer import DecoderLayer
from trl_papo.models.layers.qwen import QwenLayer, QwenLayoutConfig, QwenLayoutModel

ATTENTION_TARGETS = ("q_proj", "k_proj", "v_proj", "o_proj")  # for LoRA, where every MLP is routed


class ExpertsConfig(QwenLayoutConfig):
    harmless: ClassVar[tuple[str, ...]] = ("head_dim", "output_router_logits", "router_aux_loss_coef")

    num_experts: int = 8
    num_experts_per_tok: int = 2


def scores_in_float32(tokens: Tensor, weight: Tensor) -> Tensor:
    with torch.autocast(tokens.device.type, enabled=False):
        return nn.functional.linear(tokens.float(), weight.float())


class Router(nn.Linear):
    """A linear layer, as in the families' own code, so that their adapters fit. A subclass is never quantised."""

    def forward(self, tokens: Tensor) -> Tensor:
        return scores_in_float32(tokens, self.weight)


class SeparateExperts(nn.ModuleList):
    """One MLP an expert, for a published adapter that has weights for each. It is slower than the stacked form."""

    @classmethod
    def of(cls, stacked: Qwen3MoeExperts) -> "SeparateExperts":
        if hasattr(stacked.down_proj, "ds_id"):
            raise PapoError("An adapter on each expert cannot be loaded while ZeRO-3 splits weights; merge it first.")
        experts = cls()
        for joined, down in zip(stacked.gate_up_proj.detach(), stacked.down_proj.detach(), strict=True):
            with torch.device("meta"):
                experts.append(mlp := Qwen3MoeMLP(stacked.config, stacked.intermediate_dim))
            for linear, weight in zip(
                (mlp.gate_proj, mlp.up_proj, mlp.down_proj), (*joined.chunk(2), down), strict=True
            ):
                linear.weight = nn.Parameter(weight.clone())
        return experts

    def forward(self, tokens: Tensor, chosen: Tensor, weights: Tensor) -> Tensor:
        mixed = torch.zeros_like(tokens)
        for number, expert in enumerate(self):  # also with no token, so that every process makes the same calls
            rows, ranks = (chosen == number).nonzero(as_tuple=True)
            mixed = mixed.index_add(0, rows, (expert(tokens[rows]) * weights[rows, ranks, None]).to(mixed.dtype))
        return mixed


class SparseMLP(nn.Module):
    """Qwen3-MoE's block: the best experts by a softmax over all."""

    def __init__(self, config: ExpertsConfig, index: int) -> None:
        super().__init__()
        self.config, self.index = config, index
        self.experts: nn.Module = Qwen3MoeExperts(config)
        self.gate: nn.Module = Router(config.hidden_size, config.num_experts, bias=False)

    def route(self, tokens: Tensor, given: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return each token's experts, which are the `given` ones if any are, and their weights: (tokens, chosen)."""
        scores = self.gate(tokens).softmax(dim=-1)
        chosen = scores.detach().topk(self.config.num_experts_per_tok).indices if given is None else given
        weights = scores.gather(1, chosen)
        return chosen, weights / weights.sum(dim=-1, keepdim=True) if self.config.norm_topk_prob else weights

    def forward(self, hidden: Tensor, ops: "OwnMixing | None" = None) -> Tensor:
        tokens = hidden.flatten(0, -2)
        return (self.experts(tokens, *self.route(tokens)) if ops is None else ops.mix(self, tokens)).view_as(hidden)


class OwnMixing(Arithmetic):
    """Is an arithmetic that has its own way to run a layer's experts."""

    def mix(self, block: SparseMLP, tokens: Tensor) -> Tensor:
        raise NotImplementedError

    def add_projected(self, residual: Tensor, projection: nn.Module, hidden: Tensor) -> Tensor:
        return residual + (projection(hidden, ops=self) if isinstance(projection, SparseMLP) else projection(hidden))


class SameExperts(OwnMixing):
    """Notes the experts that its first pass chooses, and gives them to every later pass on the same tokens."""

    def __init__(self, chosen: dict[int, Tensor]) -> None:
        self.chosen = chosen  # by layer: (tokens, experts of each)

    def mix(self, block: SparseMLP, tokens: Tensor) -> Tensor:
        kept = self.chosen.get(block.index)
        chosen, weights = block.route(tokens, None if kept is None else kept.long())
        if kept is None:
            self.chosen[block.index] = chosen.short()
        return block.experts(tokens, chosen, weights)


class FixedShapes(OwnMixing):
    """Serves a compiled step, in which no shape may depend on the routing and nothing may wait for the host.

    torch has such a kernel for bfloat16 on Hopper and Blackwell. Elsewhere every expert runs on every token, which a
    small step can afford, since it reads most experts' weights anyway.
    """

    def mix(self, block: SparseMLP, tokens: Tensor) -> Tensor:
        (chosen, weights), experts = block.route(tokens), block.experts
        shares = weights.new_zeros((len(tokens), block.config.num_experts)).scatter(1, chosen, weights).T[..., None]
        if isinstance(experts, SeparateExperts):
            outputs = torch.stack([expert(tokens) for expert in experts])
        elif isinstance(experts, Qwen3MoeExperts) and not _has_grouped_kernel(experts.down_proj):
            joined = nn.functional.linear(tokens, experts.gate_up_proj.flatten(0, 1)).unflatten(1, (len(shares), -1))
            gate, up = joined.transpose(0, 1).chunk(2, dim=-1)
            outputs = (experts.act_fn(gate) * up) @ experts.down_proj.mT
        else:
            return experts(tokens, chosen, weights)
        return (outputs * shares).sum(dim=0).to(tokens.dtype)


def _has_grouped_kernel(weight: Tensor) -> bool:
    is_nvidia = weight.is_cuda and torch.version.hip is None
    return (
        is_nvidia and weight.dtype == torch.bfloat16 and torch.cuda.get_device_capability(weight.device)[0] in (9, 10)
    )


def has_experts(model: nn.Module) -> bool:
    return any(isinstance(module, SparseMLP) for module in model.modules())


class ExpertsModel(QwenLayoutModel):
    """Files hold a weight for each expert. transformers stacks them on loading, and splits them on saving."""

    @classmethod
    def register(cls) -> None:
        super().register()
        stacking = copy.deepcopy(get_checkpoint_conversion_mapping("qwen2_moe"))
        register_checkpoint_conversion_mapping(cls.__name__, stacking, overwrite=True)

    @classmethod
    def _can_set_experts_implementation(cls) -> bool:
        return True  # transformers would look for its decorator in the source of our own file

    def new_layer(self, index: int) -> DecoderLayer:
        return QwenLayer(self.config, index, Qwen3Attention(self.config, index), SparseMLP(self.config, index))

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, Qwen3MoeExperts):
            for weight in (module.gate_up_proj, module.down_proj):
                initialization.normal_(weight, std=self.config.initializer_range)

    def separate_experts(self) -> None:
        for block in [module for module in self.modules() if isinstance(module, SparseMLP)]:
            if not isinstance(block.experts, SeparateExperts):
                block.experts = SeparateExperts.of(block.experts)
