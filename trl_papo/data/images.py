"""Where a row has its images: in an `image` or `images` column, or as parts of its messages, as in TRL."""

import hashlib
import os
import re
import warnings
from collections.abc import Sequence

from trl_papo.data.columns import find_column
from trl_papo.data.record import Record, Row, structured

IMAGE_COLUMNS = ("image", "images")
_IMAGE_PARTS = ("image", "image_url")
_PICTURE_COLUMN = re.compile(r"image|img|picture|photo|figure|diagram", re.I)
_PICTURE_FILE = re.compile(r"^data:image/|\.(png|jpe?g|webp|gif|bmp|tiff?)\s*$", re.I)


def _listed(cell: object) -> list[object]:
    cell = structured(cell)
    return [each for each in (cell if isinstance(cell, list) else [cell]) if each is not None and each != ""]


def _parts(chat: object) -> list[dict[str, object]]:
    contents = (
        [message.get("content") for message in chat if isinstance(message, dict)] if isinstance(chat, list) else []
    )
    return [part for content in contents if isinstance(content, list) for part in content if isinstance(part, dict)]


def _images(cells: list[object], chat: object) -> list[object]:
    """A part may hold its image, or only mark the place of one from the columns. A mark with no image gives {}."""
    parts = [part for part in _parts(chat) if part.get("type") in _IMAGE_PARTS]
    given = [image for cell in cells for image in _listed(cell)]
    given = given or [part[key] for part in parts for key in ("image", "path", "url", "image_url") if part.get(key)]
    return given + [{}] * (len(parts) - len(given))


def row_images(row: Row) -> list[object]:
    return _images([row.get(name) for name in IMAGE_COLUMNS], row.get("prompt"))


def record_images(record: Record, *chat_columns: str) -> Row:
    """As a row's column, if it has any. A path counts from the folder of the record's file."""
    names = [name for column in IMAGE_COLUMNS if (name := find_column(record.values, column))]
    chat = record.values.get(find_column(record.values, *chat_columns) or "")
    chat = structured(chat) if not isinstance(chat, str) or "image" in chat else None

    def anchored(image: object) -> object:
        if isinstance(image, dict) and not image.get("bytes"):
            image = image.get("path") or image.get("url") or "(none)"
        if not isinstance(image, str) or "://" in image or image == "(none)":
            return image
        return os.path.abspath(os.path.join(record.folder, os.path.expanduser(image.strip().replace("\\", "/"))))

    if not (images := list(map(anchored, _images([record.values[name] for name in names], chat)))):
        return {}
    return {"image": images[0]} if len(images) == 1 and not find_column(names, "images") else {"images": images}


def _has_picture(record: Record) -> bool:
    """Look in the usual places, and in any column whose name and value both speak of a picture."""
    for name, cell in record.values.items():
        if find_column([name], *IMAGE_COLUMNS) and _listed(cell):
            return True
        if (not isinstance(cell, str) or "image" in cell) and _images([], structured(cell)):
            return True
        for each in _listed(cell) if _PICTURE_COLUMN.search(name) else ():
            each = (each.get("bytes") or each.get("path")) if isinstance(each, dict) else each
            if isinstance(each, bytes) or (isinstance(each, str) and _PICTURE_FILE.search(each)):
                return True
    return False


def warn_of_unseen_pictures(records: Sequence[Record]) -> None:
    """Say how many of the records have pictures, where they are read for a model that takes only text."""
    if unseen := [record for record in records if _has_picture(record)]:
        warnings.warn(
            f"{len(unseen):,} of {len(records):,} rows have a picture ({unseen[0].where} is the first). This model "
            "reads only text, so it gets their words without the pictures. MMaDA takes pictures.",
            stacklevel=1,
        )


def text_of(content: object) -> object:
    """A message's content without its images, if all its other parts are text."""
    if isinstance(content, list) and all(
        isinstance(part, dict) and part.get("type") in ("text", *_IMAGE_PARTS) for part in content
    ):
        return "".join(str(part.get("text") or "") for part in content)
    return content


def with_text_prompt(row: Row) -> Row:
    """The images of the prompt's messages move to the column `images`, and its messages become plain text."""
    if not _parts(row["prompt"]):
        return row
    prompt = [each | {"content": text_of(each["content"])} if "content" in each else each for each in row["prompt"]]
    in_columns = any(_listed(row.get(name)) for name in IMAGE_COLUMNS)
    return row | {"prompt": prompt} | ({} if in_columns else {"images": row_images(row)})


def image_key(image: object) -> str:
    """The same for the same path, bytes or pixels."""
    if isinstance(image, dict):
        image = image.get("bytes") or image.get("path")
    if hasattr(image, "tobytes") and hasattr(image, "mode") and hasattr(image, "size"):  # an image of Pillow's
        image = repr((image.mode, image.size, getattr(image, "getpalette", list)())).encode() + image.tobytes()
    return hashlib.sha256(image).hexdigest() if isinstance(image, bytes) else str(image)


def image_keys(row: Row) -> tuple[str, ...]:
    """The same question about another picture is another problem."""
    return tuple(map(image_key, row_images(row)))
