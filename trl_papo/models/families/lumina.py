"""Lumina-DiMOO: LLaDA with image codes in its tokenizer. It is asked about a picture, and answers in text."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from trl_papo.data.pictures import open_picture
from trl_papo.errors import PapoError
from trl_papo.models.families.llada import LLaDAConfig, LLaDAModelLM
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.vision.marks import PICTURE
from trl_papo.models.vision.reading import ImageOptions, Picture, PictureReader
from trl_papo.models.vision.vqvae import FILES, VQEncoder

_PUBLISHED, _PUBLISHED_VOCABULARY, _PUBLISHED_FIRST_CODE = "Alpha-VLLM/Lumina-DiMOO", 134548, 126356
_TOKENS = {
    "first_code_token_id": "<IMAGE0>",
    "image_start_token_id": "<IMAGE>",
    "image_end_token_id": "</IMAGE>",
    "line_break_token_id": "<|reserved_token_0|>",
    "answer_start_token_id": "<answer>",
    "fill_token_id": "<|reserved_token_255|>",
}
# The instruction is the one that the model was trained with, word for word.
_TEMPLATE = (
    "{% if messages[0].role != 'system' %}<system>You are a multimodal model that can process both text and images. "
    "Answer the following question based on the provided images. Analyze each image and combine relevant details to "
    "answer.</system>{% endif %}{% for message in messages %}"
    "{% set tag = 'answer' if message.role == 'assistant' else message.role %}"
    "<{{ tag }}>{{ message.content }}</{{ tag }}>{% endfor %}{% if add_generation_prompt %}<answer>{% endif %}"
)


class LuminaConfig(LLaDAConfig):
    model_type = "llada"
    published_as: ClassVar = ("llada",)

    # Published configs lack these. They are found in the tokenizer by their text.
    first_code_token_id: int | None = None
    image_start_token_id: int | None = None
    image_end_token_id: int | None = None
    line_break_token_id: int | None = None
    answer_start_token_id: int | None = None
    fill_token_id: int | None = None

    @classmethod
    def claims(cls, published: Mapping[str, object]) -> bool:
        is_named = LLaDAForMultiModalGeneration.__name__ in str(published.get("architectures"))
        return is_named or (published.get("vocab_size") == _PUBLISHED_VOCABULARY and "codebook_size" not in published)

    def learn_from(self, tokenizer: PreTrainedTokenizerBase) -> None:
        """Also give the tokenizer its prompts' layout. It comes with LLaDA's template, which the model never saw."""
        added = tokenizer.get_added_vocab()
        if missing := [text for text in (*_TOKENS.values(), "</answer>") if text not in added]:
            raise PapoError(f"This model is Lumina-DiMOO, and its tokenizer lacks {missing[0]}. Use the model's own.")
        for key, text in _TOKENS.items():
            setattr(self, key, added[text])
        if "<answer>" not in str(tokenizer.chat_template):
            tokenizer.chat_template = _TEMPLATE


class LLaDAForMultiModalGeneration(LLaDAModelLM):
    config_class = LuminaConfig


class _Reader(PictureReader):
    """A picture is its codes row by row, with a line break after each row. It follows the user's first message."""

    markers = 1, 2

    def __init__(
        self,
        config: PreTrainedConfig,
        tokenizer: PreTrainedTokenizerBase,
        options: ImageOptions,
        device: torch.device | str,
    ) -> None:
        self._config, self._tokenizer, self._device = config, tokenizer, device
        self._encoder = VQEncoder(options, [config.name_or_path, _PUBLISHED])
        size, added = self._encoder.size, tokenizer.get_added_vocab()
        if f"<IMAGE{size - 1}>" not in added or f"<IMAGE{size}>" in added:
            raise PapoError(f"image_encoder gives {size} codes, and the model's tokenizer has another number.")

    def length(self, picture: Picture) -> int:
        rows, columns = self._encoder.grid(picture)
        return rows * (columns + 1) + 2

    def tokens(self, source: object) -> list[int]:
        config, codes = self._config, self._encoder.codes(open_picture(source), self._device)
        lines = torch.nn.functional.pad(codes + config.first_code_token_id, (0, 1), value=config.line_break_token_id)
        return [config.image_start_token_id, *lines.flatten().tolist(), config.image_end_token_id]

    def placed(self, ids: list[int], tokens: list[int]) -> list[int]:
        """As in its training, the picture goes before the last token of `</user>`, wherever a mark stands."""
        ids = [token for token in ids if token != PICTURE]
        for at in (at for at, token in enumerate(ids) if token == self._config.answer_start_token_id):
            if self._tokenizer.decode(ids[max(0, at - len("</user>")) : at]).endswith("</user>"):
                return ids[: at - 1] + tokens + ids[at - 1 :]
        raise PapoError(
            "Lumina-DiMOO reads a picture only in a chat, and this prompt is plain text. Set as_chat to true."
        )


class Lumina(DecoderFamily):
    name = "Lumina-DiMOO"
    model_class = LLaDAForMultiModalGeneration
    takes_images = True
    companions = FILES

    @property
    def barred_tokens(self) -> Sequence[int]:
        return range(self.config.first_code_token_id or _PUBLISHED_FIRST_CODE, self.config.vocab_size)

    def picture_reader(
        self, tokenizer: PreTrainedTokenizerBase, options: ImageOptions, device: torch.device | str
    ) -> PictureReader:
        return _Reader(self.config, tokenizer, options, device)
