"""What `trl-papo convert` writes: a causal model's layers in blocks, with output i - 1 still predicting token i."""

import json
import os
from pathlib import Path
from typing import ClassVar

from torch import Tensor, distributed, nn
from transformers.models.llama.modeling_llama import LlamaAttention, LlamaMLP
from transformers.models.qwen2.modeling_qwen2 import Qwen2Attention
from transformers.models.qwen3.modeling_qwen3 import Qwen3Attention

from trl_papo.disk import write_atomically
from trl_papo.models.checkpoints.hub import read_json
from trl_papo.models.families import modeling_block_diffusion as standalone
from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.qwen import QwenLayer, QwenLayoutConfig, QwenLayoutModel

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


def write_standalone_code(folder: str | os.PathLike[str]) -> None:
    """Let transformers alone open the converted model in `folder`. A folder with anything else stays as it is.

    This adds the modelling file, or replaces an older one, and names it in the config's `auto_map`.
    """
    config = read_json(os.fspath(folder), "config.json") if Path(folder, "config.json").is_file() else None
    if config is None or config.get("model_type") != BlockDiffusionConfig.model_type:
        return
    code = Path(standalone.__file__)
    write_atomically(Path(folder, code.name), code.read_bytes())
    config["auto_map"] = {
        "AutoConfig": f"{code.stem}.{standalone.BlockDiffusionConfig.__name__}",
        "AutoModelForCausalLM": f"{code.stem}.{standalone.BlockDiffusionForCausalLM.__name__}",
    }
    write_atomically(Path(folder, "config.json"), f"{json.dumps(config, indent=2, sort_keys=True)}\n".encode())


class BlockDiffusionForCausalLM(standalone.BlockGenerationMixin, QwenLayoutModel):  # type: ignore[misc]
    """Once imported, transformers loads this in place of a folder's own code, so it has that code's `generate`."""

    config_class = BlockDiffusionConfig

    def new_layer(self, index: int) -> QwenLayer:
        attention = SOURCES[self.config.source_model_type](self.config, index)
        return QwenLayer(self.config, index, attention, LlamaMLP(self.config))

    def new_head(self) -> nn.Linear:
        return nn.Linear(self.config.hidden_size, self.config.vocab_size, bias=self.config.head_bias)

    def save_pretrained(
        self, save_directory: str | os.PathLike[str], is_main_process: bool = True, **kwargs: object
    ) -> None:
        """Save the model together with the file that its `auto_map` names."""
        super().save_pretrained(save_directory, is_main_process, **kwargs)
        if is_main_process and not (distributed.is_initialized() and distributed.get_rank()):  # as transformers decides
            write_standalone_code(save_directory)

    def _new_cache(self, columns: int) -> KVCache:
        return KVCache(columns)

    def _outputs(self, ids: Tensor, positions: Tensor, visible: Tensor, cache: KVCache) -> Tensor:
        keys = visible.shape[2]
        cache.written, cache.attended = slice(keys - ids.shape[1], keys), keys
        return self.hidden(ids, positions, visible, cache=cache)


class Converted(BlockCausal, DecoderFamily):
    name = "a model made by trl-papo convert"
    model_class = BlockDiffusionForCausalLM
    shift = 1
