"""The interface that sampling, replay, SFT and evaluation know a model by."""

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor, nn
from transformers import AutoModel, PreTrainedConfig

from trl_papo.errors import PapoError
from trl_papo.models.arithmetic import Arithmetic
from trl_papo.models.cache import KVCache
from trl_papo.models.config_keys import refuse_known
from trl_papo.models.frame import Frame, Selection

_FAMILIES: list[type["Family"]] = []


class Family:
    """How one kind of model denoises. The defaults describe a bidirectional model whose output i predicts token i.

    Subclassing registers a family. An instance needs only a config, so settings are checked before weights load.
    """

    name: ClassVar[str]
    auto_class: ClassVar[type[AutoModel]]  # loads the weights
    shift: ClassVar[int] = 0  # token i is predicted by output i - shift
    block_causal: ClassVar[bool] = False  # a block sees no later block
    blocks_from_prompt_end: ClassVar[bool] = False  # such blocks count from there, and not from the prompt's start
    takes_images: ClassVar[bool] = False
    filtered_confidence: ClassVar[bool] = False  # confidence is taken after temperature, top-k and top-p
    sub_block_length: ClassVar[int | None] = None  # its own sampler fills a block in parts of this length
    flexible_attention: ClassVar[bool] = True  # takes a key-value cache and a frame's own attention rule
    lora_targets: ClassVar[tuple[str, ...] | str] = ("q_proj", "k_proj", "v_proj", "up_proj")

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _FAMILIES.append(cls)

    def __init__(self, config: PreTrainedConfig) -> None:
        self.config = config

    @classmethod
    def handles(cls, config: PreTrainedConfig) -> bool:
        raise NotImplementedError

    def hidden(
        self,
        model: nn.Module,
        ids: Tensor,
        positions: Tensor,
        visible: Tensor | None,
        read: Selection,
        cache: KVCache | None,
        ops: Arithmetic,
    ) -> Tensor:
        """What the vocabulary projection is given at the outputs that are read: (read, d)."""
        raise NotImplementedError

    def check(self, model: nn.Module) -> None:
        """Refuse weights that this family cannot run."""

    @property
    def max_length(self) -> int | None:
        """The most tokens that prompt and canvas may have together."""
        return getattr(self.config, "max_position_embeddings", None)

    def block_length(self, requested: int | None, canvas: int) -> int:
        return min(32, canvas) if requested is None else requested

    def shared_with_prompt(self, prompt_lengths: Tensor, block_length: int) -> Tensor:
        """How many of each prompt's last tokens lie in its canvas's first block."""
        return prompt_lengths % block_length * (self.block_causal and not self.blocks_from_prompt_end)

    @property
    def barred_tokens(self) -> Sequence[int]:
        """Those that a reply never holds, besides the mask."""
        return ()

    def image_tokens(self, codes: Sequence[int]) -> list[int]:
        """What goes before a prompt's text, given its image's codes."""
        raise NotImplementedError

    def default_steps(self, canvas: int) -> int:
        return max(1, canvas // 2)

    def remember_block_length(self, block_length: int) -> None:
        """Store the block length that the model is trained with, where it is part of the model."""

    def open_prompt(self, ids: list[int], stop_ids: tuple[int, ...]) -> list[int]:
        """A tokenized plain-text prompt, as the canvas should continue it."""
        return ids

    def visible(self, frame: Frame, queries: slice, keys: int, block_length: int) -> Tensor | None:
        """Which of the first `keys` columns each query attends to: (rows, 1 or queries, keys), or None for all."""
        return frame.real[:, None, :keys] if frame.padded else None

    def noised(self, frame: Frame, clean_canvas: Tensor, block_length: int) -> Frame:
        """The frame that scores masks anywhere in the canvas. Its last columns are still the masked canvas."""
        return frame


def family_of(config: PreTrainedConfig) -> Family:
    """The family of a model's config, or an error that says why there is none."""
    refuse_known(config.model_type)
    for family in _FAMILIES:
        if family.handles(config):
            return family(config)
    names = ", ".join(sorted(family.name for family in _FAMILIES))
    raise PapoError(
        f"A {config.model_type!r} model is causal, or otherwise does not fill in masked tokens, so it cannot denoise a "
        f"canvas. Use one of: {names}. `trl-papo convert` makes a diffusion model of a causal Llama, Qwen2 or Qwen3; "
        "TRL's GRPOTrainer trains a causal model as it is."
    )
