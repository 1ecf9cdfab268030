"""SDAR: Qwen3's layers, causal between blocks and bidirectional within one."""

import re
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.models.decoder import DecoderFamily
from trl_papo.models.frame import Frame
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


class SDAR(DecoderFamily):
    name = "SDAR"
    model_class = SDARForCausalLM
    block_causal = True
    filtered_confidence = True

    @property
    def trained_block_length(self) -> int:
        named = re.search(r"-b(\d+)(?:/snapshots/\w+)?/*$", self.config.name_or_path)  # as in SDAR-8B-Chat-b32
        return self.config.block_length or (int(named[1]) if named else _CHAT_MODELS_BLOCK_LENGTH)

    def block_length(self, requested: int | None, canvas: int) -> int:
        if requested not in (None, self.trained_block_length):
            warnings.warn(
                f"block_length={requested} differs from the {self.trained_block_length} that this SDAR model was "
                "trained with. It sets the attention mask, so it changes the model; leave it unset to keep its own.",
                stacklevel=2,
            )
        return requested or self.trained_block_length

    def default_steps(self, canvas: int) -> int:
        return canvas

    def remember_block_length(self, block_length: int) -> None:
        self.config.block_length = block_length

    def visible(self, frame: Frame, queries: slice, keys: int, block_length: int) -> Tensor:
        blocks = frame.positions // block_length
        return (blocks[:, None, :keys] <= blocks[:, queries, None]) & frame.real[:, None, :keys]

    def noised(self, frame: Frame, clean_canvas: Tensor, block_length: int) -> Frame:
        """A clean copy, then a noisy one whose blocks each see themselves and the clean blocks before them."""
        columns, canvas_start = frame.ids.shape[1], frame.ids.shape[1] - clean_canvas.shape[1]
        copied = slice(max(0, canvas_start - block_length + 1), columns)  # with the prompt's last, partial block
        clean = replace(frame, ids=torch.cat([frame.ids[:, :canvas_start], clean_canvas], dim=1))
        both = clean.with_copy_of(copied, frame.ids[:, copied])
        blocks = both.positions // block_length
        noisy = torch.arange(blocks.shape[1], device=blocks.device) >= columns
        own_block = (blocks[:, None, :] == blocks[:, :, None]) & (noisy[None, :] == noisy[:, None])
        earlier_clean = (blocks[:, None, :] < blocks[:, :, None]) & ~noisy
        return replace(both, visible=(own_block | earlier_clean) & both.real[:, None, :])
