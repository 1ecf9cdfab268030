"""dllm's Tiny-A2D: Qwen3's layers with no shift, attending in both directions (mdlm) or in blocks (bd3lm)."""

import re
from typing import ClassVar

from transformers import AutoModelForMaskedLM, PreTrainedConfig
from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.errors import PapoError
from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.qwen import QwenLayoutConfig, QwenLayoutModel

_RULES = {"mdlm": "bidirectional", "bd3lm": "block_causal"}


class A2DQwen3Config(QwenLayoutConfig):
    model_type = "a2d-qwen3"
    implemented: ClassVar = {**QwenLayoutConfig.implemented, "attention_rule": (None, *_RULES.values())}
    undeclared_mask: ClassVar = "<|mask|>"

    head_dim: int = 128
    attention_bias: bool = False
    # dllm's configs have neither, and we add them to whatever we save.
    attention_rule: str | None = None
    block_length: int | None = None


def attention_rule(config: PreTrainedConfig) -> str:
    """From the config, or else from the last part of the model's name that has one of the two forms in it."""
    if rule := getattr(config, "attention_rule", None):
        return rule
    named = [forms for part in config.name_or_path.lower().split("/") if (forms := set(re.findall("mdlm|bd3lm", part)))]
    if not named or len(named[-1]) > 1:
        raise PapoError(
            f"Is {config.name_or_path or 'this a2d model'} the mdlm or the bd3lm form? Neither its config nor its name "
            'says. Add "attention_rule": "bidirectional" for mdlm, or "block_causal" for bd3lm, to its config.json.'
        )
    return _RULES[named[-1].pop()]


class A2DQwen3LMHeadModel(QwenLayoutModel):
    config_class = A2DQwen3Config
    attention_class = Qwen3Attention
    auto_classes: ClassVar = (*QwenLayoutModel.auto_classes, AutoModelForMaskedLM)

    def __init__(self, config: A2DQwen3Config) -> None:
        config.attention_rule = attention_rule(config)
        super().__init__(config)


class A2D(DecoderFamily):
    name = "Tiny-A2D (mdlm)"
    model_class = A2DQwen3LMHeadModel

    @classmethod
    def handles(cls, config: PreTrainedConfig) -> bool:
        return super().handles(config) and cls.block_causal == (attention_rule(config) == "block_causal")


class BlockA2D(BlockCausal, A2D):
    name = "Tiny-A2D (bd3lm)"
    blocks_from_prompt_end = True
    filtered_confidence = False

    @property
    def trained_block_length(self) -> int:
        return self.config.block_length or 32
