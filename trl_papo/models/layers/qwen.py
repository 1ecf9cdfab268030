"""Qwen's module layout, which is Llama's too. Most families publish their weights in it."""

from collections.abc import Iterable
from typing import ClassVar, TypeAlias

from torch import nn
from torch.nn.functional import silu
from transformers.models.llama.modeling_llama import LlamaAttention, LlamaMLP
from transformers.models.qwen2.modeling_qwen2 import Qwen2Attention, Qwen2MLP, Qwen2RMSNorm
from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.models.layers.decoder import DecoderConfig, DecoderModel
from trl_papo.models.layers.layer import DecoderLayer, GatedMLP, LayerParts

Attention: TypeAlias = LlamaAttention | Qwen2Attention | Qwen3Attention


class QwenLayoutConfig(DecoderConfig):
    implemented: ClassVar = {"mlp_bias": (False, None)}
    harmless: ClassVar[tuple[str, ...]] = ("head_dim",)  # transformers' attention modules read it

    vocab_size: int = 151936
    hidden_size: int = 4096
    intermediate_size: int = 12288
    num_hidden_layers: int = 36
    num_attention_heads: int = 32
    num_key_value_heads: int = 8
    hidden_act: str = "silu"
    max_position_embeddings: int = 32768
    rms_norm_eps: float = 1e-6
    rope_theta: float = 1000000.0
    attention_dropout: float = 0.0
    initializer_range: float = 0.02
    tie_word_embeddings: bool = False
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None


def mlp_parts(mlp: nn.Module) -> GatedMLP | nn.Module:
    if not isinstance(mlp, Qwen2MLP | LlamaMLP):
        return mlp
    return GatedMLP(mlp.gate_proj, mlp.up_proj, mlp.down_proj, silu if mlp.config.hidden_act == "silu" else mlp.act_fn)


class QwenLayer(DecoderLayer):
    def __init__(self, config: QwenLayoutConfig, index: int, attention: Attention, mlp: nn.Module) -> None:
        super().__init__()
        self.index = index
        self.self_attn = attention
        self.mlp = mlp
        self.input_layernorm = Qwen2RMSNorm(config.hidden_size, config.rms_norm_eps)
        self.post_attention_layernorm = Qwen2RMSNorm(config.hidden_size, config.rms_norm_eps)

    def parts(self) -> LayerParts:
        attention = self.self_attn
        return LayerParts(
            attention,
            self.input_layernorm,
            (attention.q_proj, attention.k_proj, attention.v_proj),
            attention.o_proj,
            self.post_attention_layernorm,
            mlp_parts(self.mlp),
            getattr(attention, "q_norm", None),
            getattr(attention, "k_norm", None),
        )


class QwenLayoutModel(DecoderModel):
    attention_class: ClassVar[type[Attention]]
    embeddings_name: ClassVar[str] = "embed_tokens"
    head_name: ClassVar[str] = "lm_head"
    _no_split_modules: ClassVar = ["QwenLayer"]
    _tied_weights_keys: ClassVar = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: QwenLayoutConfig) -> None:
        super().__init__(config)
        body = nn.ModuleDict(
            {
                self.embeddings_name: nn.Embedding(config.vocab_size, config.hidden_size),
                "layers": nn.ModuleList(map(self.new_layer, range(config.num_hidden_layers))),
                "norm": Qwen2RMSNorm(config.hidden_size, config.rms_norm_eps),
            }
        )
        self.add_module(self.base_model_prefix, body)
        self.add_module(self.head_name, self.new_head())
        self.post_init()

    def new_layer(self, index: int) -> DecoderLayer:
        return QwenLayer(self.config, index, self.attention_class(self.config, index), Qwen2MLP(self.config))

    def new_head(self) -> nn.Linear:
        return nn.Linear(self.config.hidden_size, self.config.vocab_size, bias=False)

    @property
    def stack(self) -> tuple[Iterable[nn.Module], nn.Module]:
        return self.base_model["layers"].children(), self.base_model["norm"]

    def get_input_embeddings(self) -> nn.Module:
        return self.base_model[self.embeddings_name]

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.base_model[self.embeddings_name] = value

    def get_output_embeddings(self) -> nn.Module:
        return getattr(self, self.head_name)

    def set_output_embeddings(self, new_embeddings: nn.Module) -> None:
        setattr(self, self.head_name, new_embeddings)
