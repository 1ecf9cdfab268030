"""MMaDA: LLaDA with image codes after its text tokens. It is asked about a picture, and answers in text."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from transformers import PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models.families.llada import LLaDAConfig, LLaDAModelLM
from trl_papo.models.layers.decoder import DecoderFamily

_PUBLISHED_FIRST_CODE = {126464: 126349}  # by llm_vocab_size: the length of the tokenizer that it was trained with
_MARKERS = {"understand_token_id": 5, "image_start_token_id": 0, "image_end_token_id": 1}  # <|reserved_token_N|>
_PUBLISHED_FIRST_RESERVED = 126084


class MMaDAConfig(LLaDAConfig):
    model_type = "llada"
    published_as: ClassVar = ("llada", "mmada")
    implemented: ClassVar = {**LLaDAConfig.implemented, "w_clip_vit": (False, None)}
    harmless: ClassVar = (
        *LLaDAConfig.harmless,
        *(
            "new_vocab_size",
            "num_vq_tokens",
            "num_new_special_tokens",
            "gradient_checkpointing",
            "pretrained_model_path",
        ),
    )

    llm_vocab_size: int = 126464
    codebook_size: int = 8192
    # Published configs lack these. Saving them keeps every image in its place, whatever becomes of the tokenizer.
    first_code_token_id: int | None = None
    understand_token_id: int | None = None
    image_start_token_id: int | None = None
    image_end_token_id: int | None = None

    @classmethod
    def claims(cls, published: Mapping[str, object]) -> bool:
        return bool(published.get("codebook_size") and published.get("llm_vocab_size"))

    def learn_from(self, tokenizer: PreTrainedTokenizerBase) -> None:
        first = self.first_code_token_id or _PUBLISHED_FIRST_CODE.get(self.llm_vocab_size) or len(tokenizer)
        if len(tokenizer) > first or first + self.codebook_size > self.vocab_size:
            raise PapoError(
                f"The tokenizer has {len(tokenizer)} tokens, and MMaDA's image codes need the ids after its original "
                "ones. Add no token to it; use one of its reserved tokens."
            )
        self.first_code_token_id, added = first, tokenizer.get_added_vocab()
        for key, number in _MARKERS.items():
            if getattr(self, key) is None:
                setattr(self, key, added.get(f"<|reserved_token_{number}|>", _PUBLISHED_FIRST_RESERVED + number))


class MMadaModelLM(LLaDAModelLM):
    config_class = MMaDAConfig


class MMaDA(DecoderFamily):
    name = "MMaDA"
    model_class = MMadaModelLM
    takes_images = True

    @property
    def barred_tokens(self) -> Sequence[int]:
        config = self.config
        first = config.first_code_token_id or _PUBLISHED_FIRST_CODE.get(config.llm_vocab_size, config.llm_vocab_size)
        return range(first, config.vocab_size)

    def image_tokens(self, codes: Sequence[int]) -> list[int]:
        config = self.config
        inner = [config.first_code_token_id + code for code in codes]
        return [config.understand_token_id, config.image_start_token_id, *inner, config.image_end_token_id]
