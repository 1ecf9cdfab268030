"""The settings for pictures, and the interface by which a family turns one into part of a prompt."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from trl_papo.data.pictures import FITS
from trl_papo.models.vision.marks import PICTURE
from trl_papo.option import option

if TYPE_CHECKING:
    from PIL.Image import Image

Picture: TypeAlias = "Image"  # Pillow is an extra


@dataclass(kw_only=True)
class ImageOptions:
    image_encoder: str | None = option(
        None, "The image encoder's folder or hub id. Unset: showlab/magvitv2 for MMaDA, and Lumina-DiMOO's own."
    )
    image_resolution: int | None = option(
        None, "The side in pixels that images are brought to. Lumina-DiMOO takes about that area. Unset: 512."
    )
    image_fit: str | None = option(
        None, "Crop an image's centre, or squash it whole, as suits charts. Unset: crop.", FITS
    )


class PictureReader:
    """Turns pictures into a prompt's ids. It is made when the first picture comes, so it may load an encoder."""

    markers: tuple[int, int]  # the tokens before a picture's first code, and after its last

    def length(self, picture: Picture) -> int:
        """Count the ids that `tokens` gives, without encoding the picture."""
        raise NotImplementedError

    def tokens(self, source: object) -> list[int]:
        """Give the ids of a picture as its row has it, with the markers around them."""
        raise NotImplementedError

    def placed(self, ids: list[int], tokens: list[int]) -> list[int]:
        """Put a picture's tokens into a prompt: at its mark, or else before it."""
        at = ids.index(PICTURE) if PICTURE in ids else 0
        return ids[:at] + tokens + ids[at + (PICTURE in ids) :]
