"""SDAR-30B-A3B: SDAR's blocks on Qwen3-MoE's layers."""

from typing import ClassVar

from trl_papo.models.families.sdar import SDAR, SDARConfig
from trl_papo.models.layers.experts import ATTENTION_TARGETS, ExpertsConfig, ExpertsModel


class SDARMoeConfig(ExpertsConfig):
    model_type = "sdar_moe"
    implemented: ClassVar = {"decoder_sparse_step": (1,), "mlp_only_layers": ([], None)}
    harmless: ClassVar = (*ExpertsConfig.harmless, *SDARConfig.harmless)

    moe_intermediate_size: int = 768
    norm_topk_prob: bool = False
    head_dim: int = 128
    attention_bias: bool = False
    block_length: int | None = None


class SDARMoeForCausalLM(ExpertsModel):
    config_class = SDARMoeConfig

    def __init__(self, config: SDARMoeConfig) -> None:
        config.block_length = SDAR(config).trained_block_length
        super().__init__(config)


class SDARMoE(SDAR):
    name = "SDAR-MoE"
    model_class = SDARMoeForCausalLM
    lora_targets = ATTENTION_TARGETS
