"""Nemotron-Labs-Diffusion: Ministral 3's layers. It reads clean text left to right, and its open block both ways."""

from typing import ClassVar

from torch import Tensor
from transformers.models.llama.modeling_llama import LlamaAttention

from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.qwen import QwenLayoutConfig, QwenLayoutModel


class NemotronLabsDiffusionConfig(QwenLayoutConfig):
    model_type = "nemotron_labs_diffusion"
    attribute_map: ClassVar = {"block_length": "block_size"}
    # The published value is "bidirectional", though its makers' sampler is not.
    implemented: ClassVar = {**QwenLayoutConfig.implemented, "dlm_paradigm": ("bidirectional", "block_diff")}
    harmless: ClassVar = ("dp_varying_mask_ratio", "llama_4_scaling_beta")  # of its makers' SFT, and read below
    ignore_keys_at_rope_validation: ClassVar = {"llama_4_scaling_beta"}
    code_is_old: ClassVar[bool] = False  # its hub code was written for transformers 5

    head_dim: int = 128
    attention_bias: bool = False
    block_size: int = 32
    mask_token_id: int | None = None
    ar_loss_weight: float = 1.0
    dlm_loss_weight: float | None = None


class NemotronLabsDiffusionModel(QwenLayoutModel):
    config_class = NemotronLabsDiffusionConfig
    attention_class = LlamaAttention
    base_model_prefix, head_name = "encoder", "diffusion_head"
    _tied_weights_keys: ClassVar = {"diffusion_head.weight": "encoder.embed_tokens.weight"}

    def query_scale(self, positions: Tensor) -> Tensor | None:
        """Queries grow in steps, from the end of the length that the model was first trained at."""
        rotary = getattr(self.config, "rope_parameters", None) or {}
        if not (rate := rotary.get("llama_4_scaling_beta")):
            return None
        return 1 + rate * (positions // rotary["original_max_position_embeddings"]).log1p()


class Nemotron(BlockCausal, DecoderFamily):
    name = "Nemotron-Labs-Diffusion"
    model_class = NemotronLabsDiffusionModel
    causal_context = blocks_from_prompt_end = True
    filtered_confidence = False

    @property
    def sft_weights(self) -> tuple[float, float]:
        of_masks = self.config.dlm_loss_weight
        return 1.0 if of_masks is None else of_masks, self.config.ar_loss_weight
