"""SDAR: Qwen3's layers, causal between blocks and bidirectional within one."""

import re

from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.models.blocks import BlockCausal
from trl_papo.models.decoder import DecoderFamily
from trl_papo.models.qwen import QwenLayoutConfig, QwenLayoutModel

_CHAT_MODELS_BLOCK_LENGTH = 4


class SDARConfig(QwenLayoutConfig):
    model_type = "sdar"

    head_dim: int = 128
    attention_bias: bool = False
    block_length: int | None = None  # published configs lack it; we add it to whatever we save


class SDARForCausalLM(QwenLayoutModel):
    config_class = SDARConfig
    attention_class = Qwen3Attention

    def __init__(self, config: SDARConfig) -> None:
        config.block_length = SDAR(config).trained_block_length
        super().__init__(config)


class SDAR(BlockCausal, DecoderFamily):
    name = "SDAR"
    model_class = SDARForCausalLM

    @property
    def trained_block_length(self) -> int:
        named = re.search(r"-b(\d+)(?:/snapshots/\w+)?/*$", self.config.name_or_path)  # as in SDAR-8B-Chat-b32
        return self.config.block_length or (int(named[1]) if named else _CHAT_MODELS_BLOCK_LENGTH)
