"""Puts each row's image into its prompt, as tokens."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy
import torch
from transformers import PreTrainedTokenizerBase

from trl_papo.data.images import image_key, row_images
from trl_papo.data.pictures import FITS, open_picture, squared
from trl_papo.data.record import Row
from trl_papo.errors import PapoError, check_choice
from trl_papo.models.families.family import Family
from trl_papo.models.vision.magvit import Magvit
from trl_papo.models.vision.marks import PICTURE
from trl_papo.option import option

_REMEMBERED = 200_000  # images, at 2 kB each


@dataclass(kw_only=True)
class ImageOptions:
    image_encoder: str | None = option(
        None, "For MMaDA: its image encoder's folder or hub id. Unset: showlab/magvitv2."
    )
    image_resolution: int | None = option(None, "The side in pixels that images are brought to. Unset: 512.")
    image_fit: str | None = option(
        None, "Crop an image's centre, or squash it whole, as suits charts. Unset: crop.", FITS
    )


class ImagePrompts:
    """The encoder is frozen, so it sees each image once. It is loaded at the first."""

    def __init__(
        self,
        family: Family,
        tokenizer: PreTrainedTokenizerBase,
        options: ImageOptions,
        device: torch.device | str = "cpu",
    ) -> None:
        self.family, self.tokenizer, self.options, self.device = family, tokenizer, options, device
        self._codes: dict[str, array[int]] = {}
        check_choice("image_fit", options.image_fit or "crop", FITS)
        if family.takes_images:
            family.config.learn_from(tokenizer)

    @cached_property
    def _encoder(self) -> Magvit:
        encoder, size = Magvit(self.options.image_encoder or "showlab/magvitv2"), self.options.image_resolution
        if 2**encoder.bits != self.family.config.codebook_size:
            raise PapoError(
                f"image_encoder gives {2**encoder.bits} codes, and the model has {self.family.config.codebook_size}."
            )
        if size is not None and (size < 1 or size % encoder.cell):
            raise PapoError(f"image_resolution={size} must be a multiple of {encoder.cell}.")
        return encoder

    @property
    def _resolution(self) -> int:
        return self.options.image_resolution or self._encoder.resolution

    def image_of(self, row: Row) -> object:
        """The row's one image, or None."""
        images = row_images(row)
        if images and not self.family.takes_images:
            raise PapoError(f"it has images, and {self.family.name} reads only text. MMaDA takes them.")
        if len(images) > 1:
            raise PapoError(f"it has {len(images)} images, and {self.family.name} was trained with one a prompt.")
        return images[0] if images else None

    def _marked_image(self, row: Row, ids: Sequence[int]) -> object:
        image, marks = self.image_of(row), ids.count(PICTURE)
        if marks > 1:
            raise PapoError(f"it has {marks} <image> marks, and {self.family.name} takes one picture a prompt.")
        if marks and image is None:
            raise PapoError(
                "it has an <image> mark, and no picture. Give one as `image`, or take the mark out. For a column of "
                "another name, set `--dataset_columns yours=image`."
            )
        return image

    def checked_length(self, row: Row, ids: Sequence[int] = ()) -> int:
        """Count the tokens of the text's `ids` together with the row's image, which is read but not encoded."""
        if (image := self._marked_image(row, ids)) is None:
            return len(ids)
        open_picture(image)
        codes = (self._resolution // self._encoder.cell) ** 2
        return len(ids) - ids.count(PICTURE) + len(self.family.image_tokens([])) + codes

    def _tokens(self, image: object) -> list[int]:
        if image is None:
            return []
        if (codes := self._codes.get(key := image_key(image))) is None:
            encoder = self._encoder
            picture = squared(open_picture(image), self._resolution, self.options.image_fit or "crop")
            pixels = torch.from_numpy(numpy.array(picture)).to(self.device).permute(2, 0, 1) / 127.5 - 1
            codes = array("H", encoder.codes(pixels))
            if len(self._codes) < _REMEMBERED:
                self._codes[key] = codes
        return self.family.image_tokens(codes)

    def before(self, rows: Sequence[Row], prompt_ids: list[list[int]], name: str = "a batch") -> list[list[int]]:
        """Put each row's image before its prompt's ids, or else in the place that they mark for it."""
        joined = []
        for number, (row, ids) in enumerate(zip(rows, prompt_ids, strict=True), start=1):
            try:
                tokens = self._tokens(self._marked_image(row, ids))
            except PapoError as error:
                raise PapoError(f"Row {number} of {name}: {error}") from error
            at = ids.index(PICTURE) if PICTURE in ids else 0
            joined.append(ids[:at] + tokens + ids[at + (PICTURE in ids) :])
        return joined

    def shown(self, ids: list[int]) -> str:
        """A prompt as text, with a word in place of its image's codes."""
        first = self.family.config.first_code_token_id if self.family.takes_images else None
        if not (codes := [place for place, token in enumerate(ids) if first is not None and token >= first]):
            return self.tokenizer.decode(ids)
        before, after = map(self.tokenizer.decode, (ids[: codes[0] - 2], ids[codes[-1] + 2 :]))
        return f"{before}[image, {len(codes)} codes] {after}"
