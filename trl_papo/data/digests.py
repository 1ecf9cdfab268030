"""Digests of rows, by which a later command knows whether the data is still the same."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress

from trl_papo.data.images import IMAGE_COLUMNS, image_key, row_images, with_text_prompt
from trl_papo.data.record import Row


def _content(image: object) -> str:
    source = (image.get("bytes") or image.get("path")) if isinstance(image, dict) else image
    if isinstance(source, str | os.PathLike):
        with suppress(OSError, ValueError), open(source, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return image_key(image)


def without_pictures(row: Row) -> Row:
    row = with_text_prompt(row) if "prompt" in row else row
    return {name: value for name, value in row.items() if name not in IMAGE_COLUMNS}


def by_content(row: Row) -> Row:
    """Give the row with a digest in place of each picture, so that its pixels count and its path does not."""
    pictures = list(map(_content, row_images(row)))
    return without_pictures(row) | {"images": pictures} if pictures else row


def training_digests(rows: Iterable[Row]) -> dict[str, str | None]:
    """Digest the rows' prompts, their pictures (None if they have none), and all their columns, in their order."""
    prompts, pictures, whole, has_pictures = hashlib.sha256(), hashlib.sha256(), hashlib.sha256(), False
    for row in rows:
        read = by_content(row)
        has_pictures |= read is not row
        prompts.update(repr(row.get("prompt")).encode(errors="replace"))
        pictures.update(repr(read is not row and read["images"]).encode(errors="replace"))
        whole.update(repr(read).encode(errors="replace"))
    return {
        "training_prompts": prompts.hexdigest(),
        "training_pictures": pictures.hexdigest() if has_pictures else None,
        "training_rows": whole.hexdigest(),
    }
