"""LLaDA-MoE: Qwen3-MoE's layers, attending in both directions. It is published under LLaDA's `model_type`."""

from collections.abc import Mapping
from typing import ClassVar

from trl_papo.errors import PapoError
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.experts import ATTENTION_TARGETS, ExpertsConfig, ExpertsModel


class LLaDAMoEConfig(ExpertsConfig):
    model_type = "llada"
    published_as: ClassVar = ("llada", "lladamoe")
    attribute_map: ClassVar = {"moe_intermediate_size": "expert_intermediate_size"}
    implemented: ClassVar = {
        "moe_router_score_function": ("softmax",),
        "qk_layernorm": (True,),
        "routed_scaling_factor": (1,),
        "moe_router_enable_expert_bias": (False, None),
        **dict.fromkeys(("shared_expert_intermediate_size", "router_num_group", "router_topk_group"), (None,)),
    }
    harmless: ClassVar = (*ExpertsConfig.harmless, "dense_intermediate_size", "moe_layer_freq")
    undeclared_mask: ClassVar = "<|mask|>"

    expert_intermediate_size: int = 1024
    norm_topk_prob: bool | None = None
    attention_bias: bool = False

    @classmethod
    def claims(cls, published: Mapping[str, object]) -> bool:
        return bool(published.get("num_experts")) and "d_model" not in published

    @classmethod
    def refuse_namesakes(cls, published: Mapping[str, object]) -> None:
        if isinstance(routed := published.get("moe_layer_freq"), list) and not all(routed):
            raise PapoError(
                f"This checkpoint has moe_layer_freq={routed}; only experts in every layer are implemented."
            )


class LLaDAMoEModelLM(ExpertsModel):
    config_class = LLaDAMoEConfig


class LLaDAMoE(DecoderFamily):
    name = "LLaDA-MoE"
    model_class = LLaDAMoEModelLM
    lora_targets = ATTENTION_TARGETS
