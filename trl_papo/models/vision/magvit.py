"""MAGVIT-v2's encoder, which turns a picture into MMaDA's codes. It is Chameleon's, with a last 1 by 1 convolution."""

import re
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import numpy
import torch
from safetensors import safe_open
from torch import Tensor, nn
from transformers.models.chameleon.modeling_chameleon import ChameleonVQVAEEncoder

from trl_papo.data.pictures import open_picture, squared
from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import find_file, locate, read_json, reading
from trl_papo.models.vision.reading import ImageOptions, Picture, PictureReader

_FILES = ("pytorch_model.safetensors", "model.safetensors", "diffusion_pytorch_model.safetensors")
_PUBLISHED_BITS, _PUBLISHED_RESOLUTION = 13, 512


def _encoder_for(weights: dict[str, Tensor]) -> ChameleonVQVAEEncoder:
    """Its makers' sizes are in their code and not in a config, so they are read off the weights."""
    places = {
        (int(found[1]), int(found[2])) for name in weights if (found := re.match(r"down\.(\d+)\.block\.(\d+)", name))
    }
    levels, depth = (max(each) + 1 for each in zip(*places, strict=True))
    base = len(weights["conv_in.weight"])
    sizes = SimpleNamespace(
        base_channels=base,
        channel_multiplier=[len(weights[f"down.{level}.block.0.conv1.weight"]) // base for level in range(levels)],
        num_res_blocks=depth,
        latent_channels=len(weights["conv_out.weight"]),
        **{"in_channels": 3, "double_latent": False, "dropout": 0.0},
        **{"attn_type": "vanilla", "attn_resolutions": None, "resolution": 0},
    )
    with torch.device("meta"):
        encoder = ChameleonVQVAEEncoder(sizes)
        encoder.quant_conv = nn.Conv2d(sizes.latent_channels, sizes.latent_channels, 1)
    for level, down in enumerate(encoder.down):  # some levels have fewer blocks
        down.block = nn.ModuleList(
            block if (level, n) in places else nn.Identity() for n, block in enumerate(down.block)
        )
    encoder.load_state_dict(weights, assign=True)
    return encoder.float().eval()


class Magvit:
    def __init__(self, name: str) -> None:
        path = locate(name)
        if (file := next(filter(None, (find_file(path, each) for each in _FILES)), None)) is None:
            raise PapoError(f"image_encoder={name!r} has no {_FILES[0]}; name MAGVIT-v2's folder or hub id.")
        with reading(path, "image encoder"), safe_open(file, "pt") as stored:
            names = [each for each in stored.keys() if each.startswith("encoder.")]  # noqa: SIM118 - it is no dict
            weights = {each.removeprefix("encoder."): stored.get_tensor(each) for each in names}
        try:
            self.encoder = _encoder_for(weights)
        except (KeyError, ValueError, RuntimeError) as error:
            raise PapoError(f"image_encoder={name!r} is not in MAGVIT-v2's layout: {error!s:.200}") from error
        self.bits, self.cell = self.encoder.quant_conv.out_channels, 2 ** (len(self.encoder.down) - 1)
        stated = None if self.bits == _PUBLISHED_BITS else (read_json(path, "config.json") or {}).get("resolution")
        self.resolution: int = stated or _PUBLISHED_RESOLUTION

    @torch.no_grad()
    def codes(self, pixels: Tensor) -> list[int]:
        """Of (3, height, width) values from -1 to 1, row by row. A cell's signs are its code's bits, highest first."""
        with torch.autocast(pixels.device.type, enabled=False):
            latents = self.encoder.to(pixels.device).quant_conv(self.encoder(pixels[None]))[0]
        powers = 2 ** torch.arange(self.bits - 1, -1, -1, device=pixels.device)
        return ((latents.flatten(1) > 0) * powers[:, None]).sum(dim=0).tolist()


class MagvitReader(PictureReader):
    """Brings a picture to a square, and gives its codes as `tokens_of` lays them out."""

    markers = 2, 1

    def __init__(
        self,
        tokens_of: Callable[[Sequence[int]], list[int]],
        codebook_size: int,
        options: ImageOptions,
        device: torch.device | str,
    ) -> None:
        encoder, size = Magvit(options.image_encoder or "showlab/magvitv2"), options.image_resolution
        if 2**encoder.bits != codebook_size:
            raise PapoError(f"image_encoder gives {2**encoder.bits} codes, and the model has {codebook_size}.")
        if size is not None and (size < 1 or size % encoder.cell):
            raise PapoError(f"image_resolution={size} must be a multiple of {encoder.cell}.")
        self._encoder, self._tokens_of, self._device = encoder, tokens_of, device
        self._side, self._fit = size or encoder.resolution, options.image_fit or "crop"

    def length(self, picture: Picture) -> int:
        return len(self._tokens_of([])) + (self._side // self._encoder.cell) ** 2

    def tokens(self, source: object) -> list[int]:
        values = torch.from_numpy(numpy.array(squared(open_picture(source), self._side, self._fit))).to(self._device)
        return self._tokens_of(self._encoder.codes(values.permute(2, 0, 1) / 127.5 - 1))
