"""Fast-dLLM v2: Qwen2's layers in blocks. As in the model it began as, output i - 1 predicts token i."""

from typing import ClassVar

from transformers.models.qwen2.modeling_qwen2 import Qwen2Attention

from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.qwen import QwenLayoutConfig, QwenLayoutModel


class FastDLLMConfig(QwenLayoutConfig):
    model_type = "Fast_dLLM_Qwen"
    attribute_map: ClassVar = {"block_length": "bd_size"}
    harmless: ClassVar = (*QwenLayoutConfig.harmless, "conplemenrary_mask")  # how its makers mask in SFT
    undeclared_mask: ClassVar = "|<MASK>|"

    bd_size: int = 32


class Fast_dLLM_QwenForCausalLM(QwenLayoutModel):  # the name that its configs give under `architectures`
    config_class = FastDLLMConfig
    attention_class = Qwen2Attention


class FastDLLM(BlockCausal, DecoderFamily):
    name = "Fast-dLLM v2"
    model_class = Fast_dLLM_QwenForCausalLM
    shift = 1
    sub_block_length = 8
