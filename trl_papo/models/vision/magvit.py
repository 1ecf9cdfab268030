"""MAGVIT-v2's encoder, which turns a picture into MMaDA's codes. It is Chameleon's, with a last 1 by 1 convolution."""

import re
from types import SimpleNamespace

import torch
from safetensors import safe_open
from torch import Tensor, nn
from transformers.models.chameleon.modeling_chameleon import ChameleonVQVAEEncoder

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import find_file, locate, read_json, reading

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
