"""Opens an image as people see it: upright, in colour, and on white where it is transparent."""

import base64
import io
import os
import warnings
from typing import TYPE_CHECKING

from trl_papo.errors import PapoError

if TYPE_CHECKING:
    from PIL.Image import Image

FITS = ("crop", "squash")
MAX_PIXELS = 64_000_000
_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")


def open_picture(source: object) -> "Image":
    """From a path, bytes, a `datasets` cell of either, or an image of Pillow's."""
    try:
        from PIL import Image, ImageOps
    except ImportError:
        raise PapoError("Images need Pillow: install trl-papo with its [vision] extra.") from None
    if isinstance(source, dict):
        source = source.get("bytes") or source.get("path")
    name = f"the image {source}" if isinstance(source, str | os.PathLike) else "its image"
    if not source or source == "(none)":
        raise PapoError("a message has a place for an image, and the row has none.")
    if isinstance(source, str) and "://" in source:
        raise PapoError(f"{name} is an address; download it, and give its path.")
    if not isinstance(source, str | os.PathLike | bytes | Image.Image):
        raise PapoError(f"an image must be a path, bytes or an image of Pillow's, not {type(source).__name__}.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of its size, which is checked next
            file = io.BytesIO(source) if isinstance(source, bytes) else source
            picture = file if isinstance(file, Image.Image) else Image.open(file, formats=_FORMATS)
        if picture.width * picture.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        return _in_colour(ImageOps.exif_transpose(picture))
    except FileNotFoundError:
        raise PapoError(f"{name} does not exist.") from None
    except Image.DecompressionBombError:
        raise PapoError(f"{name} has more than {MAX_PIXELS:,} pixels; scale it down.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise PapoError(f"{name} is broken, or is none of {', '.join(_FORMATS)} ({type(error).__name__}).") from error


def _in_colour(picture: "Image") -> "Image":
    from PIL import Image

    if picture.mode.startswith("I"):  # 16 bits of grey, which `convert` would clip to white
        picture = picture.convert("I").point(lambda value: value * (1 / 257)).convert("L")
    if not picture.has_transparency_data:
        return picture.convert("RGB")
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA")).convert("RGB")


def squared(picture: "Image", side: int, fit: str) -> "Image":
    """To crop is to bring the short side to `side` and take the centre, in one step however long the other is."""
    from PIL import Image

    scaled = [side if fit == "squash" else side * length // min(picture.size) for length in picture.size]
    left, top = (round((length - side) / 2) for length in scaled)
    box = [
        edge * old / new
        for edge, old, new in zip((left, top, left + side, top + side), picture.size * 2, scaled * 2, strict=True)
    ]
    return picture.resize((side, side), Image.Resampling.BICUBIC, (box[0], box[1], box[2], box[3]))


def thumbnail(source: object) -> str:
    """A small JPEG, in base64."""
    (picture := open_picture(source)).thumbnail((256, 256))
    picture.save(content := io.BytesIO(), "JPEG", quality=80)
    return base64.b64encode(content.getvalue()).decode()
