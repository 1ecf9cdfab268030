"""LLaDA and LLaDA-1.5: Llama's layers, attending in both directions, under LLaDA's own module names."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from torch import nn
from transformers.models.llama.modeling_llama import LlamaRMSNorm

from trl_papo.errors import PapoError
from trl_papo.models.layers.decoder import DecoderConfig, DecoderFamily, DecoderModel
from trl_papo.models.layers.layer import DecoderLayer, GatedMLP, LayerParts


class LLaDAConfig(DecoderConfig):
    model_type = "llada"
    attribute_map: ClassVar = {
        "hidden_size": "d_model",
        "num_hidden_layers": "n_layers",
        "num_attention_heads": "n_heads",
        "max_position_embeddings": "max_sequence_length",
        "tie_word_embeddings": "weight_tying",
        "initializer_range": "init_std",
    }
    implemented: ClassVar = {
        "block_type": ("llama",),
        "activation_type": ("silu",),
        "layer_norm_type": ("rms",),
        "layer_norm_with_affine": (True,),
        "rope": (True,),
        "rope_full_precision": (True,),
        "block_group_size": (1,),
        **dict.fromkeys(
            ("alibi", "attention_layer_norm", "include_bias", "include_qkv_bias", "bias_for_layer_norm"), (False, None)
        ),
        **dict.fromkeys(("input_emb_norm", "scale_logits", "multi_query_attention"), (False, None)),
    }

    harmless: ClassVar[tuple[str, ...]] = (
        *("init_cutoff_factor", "init_device", "init_fn", "precision", "flash_attention", "flash_attn_varlen"),
        *("alibi_bias_max", "attention_layer_norm_with_affine", "mlp_ratio"),  # unused, given the keys above and below
    )

    d_model: int = 4096
    n_layers: int = 32
    n_heads: int = 32
    n_kv_heads: int | None = None
    mlp_hidden_size: int = 12288
    vocab_size: int = 126464
    embedding_size: int | None = None
    max_sequence_length: int = 4096
    weight_tying: bool = False
    rope_theta: float = 500000.0
    rms_norm_eps: float = 1e-5
    init_std: float = 0.02
    mask_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None

    @classmethod
    def refuse_namesakes(cls, published: Mapping[str, object]) -> None:
        if "hidden_size" in published and "d_model" not in published and not published.get("num_experts"):
            raise PapoError(
                "This llada checkpoint has Llama's key names, as LLaDA-V's language model does. That layout, and "
                "LLaDA-V's image input, are not implemented."
            )
        if published.get("mlp_hidden_size", 0) is None:
            raise PapoError("This llada checkpoint has mlp_hidden_size=None; set it to mlp_ratio times d_model.")


class LLaDABlock(DecoderLayer):
    def __init__(self, config: LLaDAConfig, index: int) -> None:
        super().__init__()
        width, kv_heads = config.d_model, config.n_kv_heads or config.n_heads
        self.config, self.index = config, index
        self.head_dim = width // config.n_heads
        self.num_key_value_groups = config.n_heads // kv_heads
        self.attn_norm = LlamaRMSNorm(width, config.rms_norm_eps)
        self.q_proj = nn.Linear(width, width, bias=False)
        self.k_proj = nn.Linear(width, kv_heads * self.head_dim, bias=False)
        self.v_proj = nn.Linear(width, kv_heads * self.head_dim, bias=False)
        self.attn_out = nn.Linear(width, width, bias=False)
        self.ff_norm = LlamaRMSNorm(width, config.rms_norm_eps)
        self.ff_proj = nn.Linear(width, config.mlp_hidden_size, bias=False)
        self.up_proj = nn.Linear(width, config.mlp_hidden_size, bias=False)
        self.ff_out = nn.Linear(config.mlp_hidden_size, width, bias=False)

    def parts(self) -> LayerParts:
        projections, mlp = (self.q_proj, self.k_proj, self.v_proj), GatedMLP(self.ff_proj, self.up_proj, self.ff_out)
        return LayerParts(self, self.attn_norm, projections, self.attn_out, self.ff_norm, mlp)


class LLaDAModelLM(DecoderModel):
    config_class: ClassVar[type[LLaDAConfig]] = LLaDAConfig
    rotary_in_float32 = True
    _no_split_modules: ClassVar = ["LLaDABlock"]
    _tied_weights_keys: ClassVar = {"model.transformer.ff_out.weight": "model.transformer.wte.weight"}

    def __init__(self, config: LLaDAConfig) -> None:
        super().__init__(config)
        vocabulary = config.embedding_size or config.vocab_size
        self.model = nn.ModuleDict(
            {
                "transformer": nn.ModuleDict(
                    {
                        "wte": nn.Embedding(vocabulary, config.d_model),
                        "blocks": nn.ModuleList(LLaDABlock(config, index) for index in range(config.n_layers)),
                        "ln_f": LlamaRMSNorm(config.d_model, config.rms_norm_eps),
                        "ff_out": nn.Linear(config.d_model, vocabulary, bias=False),
                    }
                )
            }
        )
        self.post_init()

    @property
    def _modules_by_name(self) -> dict:
        return self.model["transformer"]._modules

    @property
    def stack(self) -> tuple[Iterable[nn.Module], nn.Module]:
        return self._modules_by_name["blocks"], self._modules_by_name["ln_f"]

    def get_input_embeddings(self) -> nn.Module:
        return self._modules_by_name["wte"]

    def get_output_embeddings(self) -> nn.Module:
        return self._modules_by_name["ff_out"]

    def set_input_embeddings(self, value: nn.Module) -> None:
        self._modules_by_name["wte"] = value

    def set_output_embeddings(self, new_embeddings: nn.Module) -> None:
        self._modules_by_name["ff_out"] = new_embeddings

    def resize_token_embeddings(self, *args: object, **kwargs: object) -> nn.Embedding:
        resized = super().resize_token_embeddings(*args, **kwargs)
        if self.config.embedding_size is not None:
            self.config.embedding_size = resized.num_embeddings
        return resized


class LLaDA(DecoderFamily):
    name = "LLaDA"
    model_class = LLaDAModelLM
