"""The interface that sampling, replay, SFT and evaluation know a model by."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn
from transformers import AutoModel, PreTrainedConfig, PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.config_keys import refuse_known
from trl_papo.models.layers.arithmetic import Arithmetic
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Frame, Selection
from trl_papo.models.vision.magvit import MagvitReader
from trl_papo.models.vision.reading import ImageOptions, PictureReader

_FAMILIES: list[type["Family"]] = []


class Family:
    """A family says how one kind of model denoises. By default it is bidirectional, and output i predicts token i.

    Subclassing registers a family, and a user's goes before ours. An instance needs only a config, so that settings are
    checked before weights load.

    Attributes:
        name: What the family is called in messages.
        auto_class: The Auto class of transformers that loads its weights.
        masks: Whether it fills in masks. Otherwise it turns random tokens into text, as DiffusionGemma does.
        shift: Token i is predicted by output i - shift.
        block_causal: Whether a block is hidden from the blocks before it.
        blocks_from_prompt_end: Whether such blocks count from the prompt's end, and not from its start.
        causal_context: Whether a block model reads its prompt and finished blocks left to right. The output before a
            block then predicts its first token, whatever `shift` is.
        companions: The files beside the weights that `merge` takes along, such as an image encoder's.
        takes_images: Whether a prompt may have a picture.
        filtered_confidence: Whether a token's confidence is taken after temperature, top-k and top-p.
        sub_block_length: The length of the parts in which its own sampler fills a block, if it does so.
        flexible_attention: Whether `hidden` takes a key-value cache and any attention rule.
        lora_targets: The modules that an adapter is put on unless the user names others.
        lora_excluded: A pattern for the modules that an adapter is kept off, unless the user gives another.
        merge_reason: Why an adapter of ours does not open in plain PEFT, if that is so.
    """

    name: ClassVar[str]
    auto_class: ClassVar[type[AutoModel]]
    masks: ClassVar[bool] = True
    shift: ClassVar[int] = 0
    block_causal: ClassVar[bool] = False
    blocks_from_prompt_end: ClassVar[bool] = False
    causal_context: ClassVar[bool] = False
    companions: ClassVar[tuple[str, ...]] = ()
    takes_images: ClassVar[bool] = False
    filtered_confidence: ClassVar[bool] = False
    sub_block_length: ClassVar[int | None] = None
    flexible_attention: ClassVar[bool] = True
    lora_targets: ClassVar[tuple[str, ...] | str] = ("q_proj", "k_proj", "v_proj", "up_proj")
    lora_excluded: ClassVar[str | None] = None
    merge_reason: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "name") and ("name" in vars(cls) or not cls.__module__.startswith("trl_papo.")):
            _FAMILIES.append(cls)

    def __init__(self, config: PreTrainedConfig) -> None:
        self.config = config

    @classmethod
    def handles(cls, config: PreTrainedConfig) -> bool:
        """Say whether a model with this config belongs to the family."""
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
        """Run the model up to its vocabulary projection.

        Args:
            model: The model, with no wrapper around it.
            ids: The tokens that are fed, of shape (rows, columns).
            positions: Each token's position, of the same shape.
            visible: Which keys each query attends to, as the method `visible` gives it.
            read: The outputs that are wanted.
            cache: The keys and values of columns that are not fed, if any.
            ops: The arithmetic that the layers use.

        Returns:
            What the projection is given at those outputs, of shape (outputs, hidden size).
        """
        raise NotImplementedError

    def check(self, model: nn.Module) -> None:
        """Raise a `PapoError` for weights that this family cannot run."""

    def check_adapter(self, model: nn.Module) -> None:
        """Raise a `PapoError` if the adapter whose layers are in `model` could not be merged into this family."""

    @property
    def max_length(self) -> int | None:
        """This is the most tokens that prompt and canvas may have together, or None if there is no limit."""
        return getattr(self.config.get_text_config(), "max_position_embeddings", None)

    @property
    def vocabulary(self) -> int:
        """This is the number of tokens that the model has embeddings for."""
        return getattr(self.config, "text_config", self.config).vocab_size

    @property
    def first_picture_id(self) -> int | None:
        """From this id on, a prompt's ids are those of a picture."""
        return getattr(self.config, "first_code_token_id", None)

    def learn_from(self, tokenizer: PreTrainedTokenizerBase) -> None:
        """Let the config take the ids that only the tokenizer knows, and correct what that has wrong."""
        if hasattr(self.config, "learn_from"):
            self.config.learn_from(tokenizer)

    def knows(self, ids: Sequence[int]) -> bool:
        """Say whether the model can read all of a prompt's ids."""
        return 0 <= min(ids) <= max(ids) < self.vocabulary

    @property
    def leads(self) -> bool:
        """Say whether a block's first token is predicted by the finished block before it."""
        return self.block_causal and bool(self.shift or self.causal_context)

    @property
    def sft_weights(self) -> tuple[float, float]:
        """These weigh the loss on masks and, under `causal_context`, that on each next token."""
        return 1.0, 0.0

    def block_length(self, requested: int | None, canvas: int) -> int:
        """Return the length of a block, given what the user asked for, if anything, and the canvas's length."""
        return min(32, canvas) if requested is None else requested

    def shared_with_prompt(self, prompt_lengths: Tensor, block_length: int) -> Tensor:
        """Count, for each of the prompts' lengths, how many of its last tokens lie in the canvas's first block."""
        return prompt_lengths % block_length * (self.block_causal and not self.blocks_from_prompt_end)

    @property
    def barred_tokens(self) -> Sequence[int]:
        """These are the tokens that a reply never holds, besides the mask."""
        return ()

    def image_tokens(self, codes: Sequence[int]) -> list[int]:
        """Return the tokens that go before a prompt's text, given the codes of its picture."""
        raise NotImplementedError

    def picture_reader(
        self, tokenizer: PreTrainedTokenizerBase, options: ImageOptions, device: torch.device | str
    ) -> PictureReader:
        """Return what turns pictures into tokens. By default that is MAGVIT-v2, through `image_tokens`."""
        return MagvitReader(self.image_tokens, self.config.codebook_size, options, device)

    def default_steps(self, canvas: int) -> int:
        """Return the number of denoising steps for a canvas of this length, where the user gives none."""
        return max(1, canvas // 2)

    def remember_block_length(self, block_length: int) -> None:
        """Store the block length that the model is trained with, where it is part of the model."""

    def open_prompt(self, ids: list[int], stop_ids: tuple[int, ...]) -> list[int]:
        """Return the ids of a plain-text prompt as the canvas should continue them."""
        return ids

    def visible(self, frame: Frame, queries: slice, keys: int, block_length: int) -> Tensor | None:
        """Say which of the first `keys` columns each of the `queries` columns attends to.

        Returns:
            A mask of shape (rows, 1 or queries, keys), or None if every query attends to every key.
        """
        return frame.real[:, None, :keys] if frame.padded else None

    def read_from(self, frame: Frame, block_length: int) -> Tensor | None:
        """Give for each column the one whose output is read in its place, or None if `shift` says it all."""
        return None

    def noised(self, frame: Frame, clean_canvas: Tensor, block_length: int) -> Frame:
        """Return the frame in which masks anywhere in the canvas are scored. It still ends with the masked canvas."""
        return frame


def has_masks(config: PreTrainedConfig) -> bool:
    """Say whether a model needs a mask token. One of no family does, since it may be about to be converted."""
    return all(family.masks or not family.handles(config) for family in _FAMILIES)


def family_of(config: PreTrainedConfig) -> Family:
    """The family of a model's config, or an error that says why there is none."""
    refuse_known(config.model_type)
    if able := [family for family in _FAMILIES if family.handles(config)]:
        # A user's family goes before ours, which it may extend, and their latest before their earlier ones.
        own = [family for family in able if not family.__module__.startswith("trl_papo.")]
        return (own[-1] if own else able[0])(config)
    names = ", ".join(sorted({family.name for family in _FAMILIES}))
    raise PapoError(
        f"A {config.model_type!r} model is causal, or otherwise does not fill in masked tokens, so it cannot denoise a "
        f"canvas. Use one of: {names}. `trl-papo convert` makes a diffusion model of a causal Llama, Qwen2 or Qwen3; "
        "TRL's GRPOTrainer trains a causal model as it is."
    )
