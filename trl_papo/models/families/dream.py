"""Dream: Qwen2's layers, attending in both directions. As in the model it began as, output i - 1 predicts token i."""

from collections.abc import Mapping

from transformers import AutoTokenizer, PreTrainedConfig, Qwen2Tokenizer
from transformers.models.qwen2.modeling_qwen2 import Qwen2Attention

from trl_papo.errors import PapoError
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.qwen import QwenLayoutConfig, QwenLayoutModel


class DreamConfig(QwenLayoutConfig):
    model_type = "Dream"

    mask_token_id: int | None = None

    @classmethod
    def refuse_namesakes(cls, published: Mapping[str, object]) -> None:
        if published.get("block_size") or "DreamForCausalLM" in str(published.get("architectures")):
            raise PapoError(
                "This checkpoint is DreamReasoner or its kin, with Qwen3's layers in blocks and no shift. Only its "
                "model_type is Dream's, and it is not implemented."
            )


class DreamModel(QwenLayoutModel):
    config_class = DreamConfig
    attention_class = Qwen2Attention


class Dream(DecoderFamily):
    name = "Dream"
    model_class = DreamModel
    shift = 1


class DreamTokenizer(Qwen2Tokenizer):
    """The class that Dream's files name. It is the stock one."""


class _TokenizerOnly(PreTrainedConfig):
    """AutoTokenizer prefers a local class to hub code only when it is found by its name, not by the model's config."""


AutoTokenizer.register(_TokenizerOnly, DreamTokenizer, exist_ok=True)
