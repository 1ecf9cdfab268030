"""Puts each row's image into its prompt, as tokens."""

from array import array
from collections.abc import Sequence
from functools import cached_property

import torch
from transformers import PreTrainedTokenizerBase

from trl_papo.data.images import image_key, row_images
from trl_papo.data.pictures import FITS, open_picture
from trl_papo.data.record import Row
from trl_papo.errors import PapoError, check_choice
from trl_papo.models.families.family import Family
from trl_papo.models.vision.marks import PICTURE
from trl_papo.models.vision.reading import ImageOptions, PictureReader

_REMEMBERED = 100_000  # images, at 4 kB each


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
        self._tokens: dict[str, array[int]] = {}
        check_choice("image_fit", options.image_fit or "crop", FITS)
        family.learn_from(tokenizer)

    @cached_property
    def _reader(self) -> PictureReader:
        return self.family.picture_reader(self.tokenizer, self.options, self.device)

    def image_of(self, row: Row) -> object:
        """The row's one image, or None."""
        images = row_images(row)
        if images and not self.family.takes_images:
            raise PapoError(f"it has images, and {self.family.name} reads only text. MMaDA, for one, takes them.")
        if len(images) > 1:
            raise PapoError(f"it has {len(images)} images, and {self.family.name} takes one a prompt.")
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
        return len(self._reader.placed(list(ids), []) if ids else ids) + self._reader.length(open_picture(image))

    def _with_image(self, image: object, ids: list[int]) -> list[int]:
        if image is None:
            return list(ids)
        if (tokens := self._tokens.get(key := image_key(image))) is None:
            tokens = array("i", self._reader.tokens(image))
            if len(self._tokens) < _REMEMBERED:
                self._tokens[key] = tokens
        return self._reader.placed(ids, tokens.tolist())

    def before(self, rows: Sequence[Row], prompt_ids: list[list[int]], name: str = "a batch") -> list[list[int]]:
        """Put each row's image into its prompt's ids, where the family reads it."""
        joined = []
        for number, (row, ids) in enumerate(zip(rows, prompt_ids, strict=True), start=1):
            try:
                joined.append(self._with_image(self._marked_image(row, ids), ids))
            except PapoError as error:
                raise PapoError(f"Row {number} of {name}: {error}") from error
        return joined

    def shown(self, ids: list[int]) -> str:
        """Give a prompt as text, with a word in place of its image's codes and the markers around them."""
        first = self.family.first_picture_id
        if not (codes := [place for place, token in enumerate(ids) if first is not None and token >= first]):
            return self.tokenizer.decode(ids)
        lead, trail = self._reader.markers
        before, after = map(self.tokenizer.decode, (ids[: codes[0] - lead], ids[codes[-1] + 1 + trail :]))
        return f"{before}[image, {len(codes)} codes] {after}"
