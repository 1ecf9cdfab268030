"""Lumina-DiMOO's sizes for a picture, and its encoder, which is diffusers' `VQModel`."""

from collections.abc import Sequence
from functools import cache

import numpy
import torch
from safetensors.torch import load_file
from torch import Tensor

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import find_file, locate, read_json, reading
from trl_papo.models.vision.reading import ImageOptions, Picture

FILES = ("vqvae/config.json", "vqvae/diffusion_pytorch_model.safetensors")
_PATCH, _BUDGET, _MOST_RATIO = 32, 512, 4


@cache
def _sizes(budget: int) -> list[tuple[int, int]]:
    """List the widths and heights that fill about a square of side `budget`, from the widest."""
    patches = (budget // _PATCH) ** 2
    width, height, sizes = patches, 1, []
    while width:
        if max(width, height) <= _MOST_RATIO * min(width, height):
            sizes.append((width * _PATCH, height * _PATCH))
        width, height = (width, height + 1) if (height + 1) * width <= patches else (width - 1, height)
    return sizes


def size_for(picture: Picture, budget: int) -> tuple[int, int]:
    """Choose the size whose shape is closest to the picture's."""

    def kept(size: tuple[int, int]) -> float:
        return min(ratios := (size[0] / picture.width, size[1] / picture.height)) / max(ratios)

    return max(_sizes(budget), key=kept)


def fitted(picture: Picture, size: tuple[int, int], fit: str) -> Picture:
    """Bring a picture to a size. To crop is to cover that size and take the centre."""
    from PIL.Image import Resampling

    while picture.width >= 2 * size[0] and picture.height >= 2 * size[1]:
        picture = picture.resize((picture.width // 2, picture.height // 2), Resampling.BOX)
    if fit == "squash":
        return picture.resize(size, Resampling.BICUBIC)
    scale = max(size[0] / picture.width, size[1] / picture.height)
    width, height = round(picture.width * scale), round(picture.height * scale)
    left, top = (width - size[0]) // 2, (height - size[1]) // 2
    if width * height > 16 * size[0] * size[1]:  # a thin strip, of which only the centre is worth enlarging
        box = left / scale, top / scale, (left + size[0]) / scale, min(picture.height, (top + size[1]) / scale)
        return picture.resize(size, Resampling.BICUBIC, (*box[:2], min(picture.width, box[2]), box[3]))
    return picture.resize((width, height), Resampling.BICUBIC).crop((left, top, left + size[0], top + size[1]))


def _files(places: Sequence[str]) -> tuple[str, str, str]:
    """Find the first place that is an encoder's folder or has one. Give it, its config's name and its weights' file."""
    for place in places:
        path = locate(place)
        for config, weights in (FILES, [name.removeprefix("vqvae/") for name in FILES]):
            if file := find_file(path, weights):
                return path, config, file
    raise PapoError(f"{places[0]} has no {FILES[1]}. Set image_encoder to the published model's folder or hub id.")


class VQEncoder:
    """Is the encoder that the options name, or else that of the first of `places` that has one."""

    def __init__(self, options: ImageOptions, places: Sequence[str]) -> None:
        self._budget, self._fit = options.image_resolution or _BUDGET, options.image_fit or "crop"
        if (asked := options.image_resolution) is not None and (asked < 1 or asked % _PATCH):
            raise PapoError(f"image_resolution={asked} must be a multiple of {_PATCH}.")
        try:
            from diffusers import VQModel
        except ImportError:
            raise PapoError("Lumina-DiMOO's images need diffusers: install trl-papo with its [lumina] extra.") from None
        path, config, file = _files([options.image_encoder] if options.image_encoder else list(filter(None, places)))
        with reading(path, "image encoder"), torch.device("meta"):
            self._model = VQModel.from_config(read_json(path, config) or {})
            weights = load_file(file, "cpu")
        try:
            self._model.load_state_dict(weights, assign=True)
        except RuntimeError as error:
            raise PapoError(f"The image encoder in {path} is not diffusers' VQModel: {error!s:.200}") from error
        del self._model.decoder
        self._model.float().eval()
        self.size: int = self._model.config.num_vq_embeddings
        self._cell: int = 2 ** (len(self._model.config.block_out_channels) - 1)

    def grid(self, picture: Picture) -> tuple[int, int]:
        """Count the rows and the columns of a picture's codes."""
        width, height = size_for(picture, self._budget)
        return height // self._cell, width // self._cell

    def pixels(self, picture: Picture) -> Tensor:
        """Give what the encoder is fed, of shape (3, height, width), from 0 to 1."""
        values = numpy.array(fitted(picture, size_for(picture, self._budget), self._fit))
        return torch.from_numpy(values).permute(2, 0, 1) / 255

    @torch.no_grad()
    def codes(self, picture: Picture, device: torch.device | str) -> Tensor:
        """Give a picture's codes, of shape (rows, columns), on the CPU."""
        pixels, model = self.pixels(picture).to(device), self._model.to(device)
        with torch.autocast(pixels.device.type, enabled=False):
            *_, (*_, codes) = model.quantize(model.encode(pixels[None]).latents)
        return codes.view(self.grid(picture)).cpu()
