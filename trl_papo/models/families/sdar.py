"""SDAR: Qwen3's layers, causal between blocks and bidirectional within one."""

import re
import warnings
from typing import ClassVar

from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.errors import PapoError
from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.decoder import DecoderFamily, DecoderModel
from trl_papo.models.layers.qwen import QwenLayoutConfig, QwenLayoutModel

_CHAT_MODELS_BLOCK_LENGTH = 4


class SDARConfig(QwenLayoutConfig):
    model_type = "sdar"
    harmless: ClassVar = (
        *("debug", "ep_size", "fuse_cross_entropy", "micro_forward", "skip_checkpoint", "use_deepep"),
        "block_size",  # read by `SDAR.trained_block_length`
    )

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
    model_class: ClassVar[type[DecoderModel]] = SDARForCausalLM

    @property
    def trained_block_length(self) -> int:
        named = re.search(r"-b(\d+)(?:/snapshots/\w+)?/*$", self.config.name_or_path)  # as in SDAR-8B-Chat-b32
        ours, theirs = self.config.block_length, getattr(self.config, "block_size", None)  # its makers' trainer's key
        if any(length is not None and (type(length) is not int or length < 1) for length in (ours, theirs)):
            raise PapoError(f"This SDAR config has block_size={theirs!r} and block_length={ours!r}; each must be >= 1.")
        if ours and theirs and ours != theirs:
            warnings.warn(
                f"This SDAR config has block_size={theirs}, and block_length={ours}, at which trl-papo trained it. "
                "Using the latter; if it has been trained at the former since, delete block_length from config.json.",
                stacklevel=2,
            )
        return ours or theirs or (int(named[1]) if named else _CHAT_MODELS_BLOCK_LENGTH)

    def remember_block_length(self, block_length: int) -> None:
        super().remember_block_length(block_length)
        if getattr(self.config, "block_size", None) is not None:
            self.config.block_size = block_length
