"""What `trl-papo convert` writes: a causal model's layers in blocks, with output i - 1 still predicting token i."""

from typing import ClassVar

from torch import nn
from transformers.models.llama.modeling_llama import LlamaAttention, LlamaMLP
from transformers.models.qwen2.modeling_qwen2 import Qwen2Attention
from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.models.blocks import BlockCausal
from trl_papo.models.decoder import DecoderFamily
from trl_papo.models.qwen import QwenLayer, QwenLayoutConfig, QwenLayoutModel

SOURCES = {"llama": LlamaAttention, "qwen2": Qwen2Attention, "qwen3": Qwen3Attention}


class BlockDiffusionConfig(QwenLayoutConfig):
    model_type = "papo_block_diffusion"  # not its source's, so that no tool takes it for a causal model
    implemented: ClassVar = {
        "format_version": (1,),
        "source_model_type": tuple(SOURCES),
        "attention_rule": ("block_causal",),
        "shift": (1,),
    }

    format_version: int = 1
    source_model_type: str = "llama"
    attention_rule: str = "block_causal"
    shift: int = 1
    block_length: int = 1
    mask_token_id: int | None = None
    head_dim: int = 128
    attention_bias: bool = False
    mlp_bias: bool = False
    head_bias: bool = False
    rope_parameters: dict | None = None


class BlockDiffusionForCausalLM(QwenLayoutModel):
    config_class = BlockDiffusionConfig

    def new_layer(self, index: int) -> QwenLayer:
        attention = SOURCES[self.config.source_model_type](self.config, index)
        return QwenLayer(self.config, index, attention, LlamaMLP(self.config))

    def new_head(self) -> nn.Linear:
        return nn.Linear(self.config.hidden_size, self.config.vocab_size, bias=self.config.head_bias)


class Converted(BlockCausal, DecoderFamily):
    name = "a model made by trl-papo convert"
    model_class = BlockDiffusionForCausalLM
    shift = 1
