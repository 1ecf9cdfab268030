"""DiffusionGemma's pictures, which its own vision tower turns into embeddings and not into tokens.

In a prompt, a picture is a run of one id beyond every vocabulary. So it travels wherever ids do, and the model looks up
its pixels when it meets it. The id follows from the picture, and so is the same in a run that is resumed.
"""

import zlib
from collections.abc import Callable
from functools import partial

from transformers import BatchFeature, PreTrainedConfig, PreTrainedTokenizerBase

from trl_papo.data.images import image_key
from trl_papo.data.pictures import open_picture
from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import find_file, reading
from trl_papo.models.vision.marks import PICTURE
from trl_papo.models.vision.reading import ImageOptions, Picture, PictureReader

FILES = ("processor_config.json", "preprocessor_config.json")
FIRST_ID, _IDS = 2**24, 2**30
_PICTURES: dict[int, tuple[str, Callable[[], BatchFeature]]] = {}  # each one's key, and what processes it


def is_picture(token: int) -> bool:
    return token in _PICTURES


def pixels_of(token: int) -> BatchFeature:
    """Give what the model's processor makes of the picture that an id stands for."""
    return _PICTURES[token][1]()


class SoftTokenReader(PictureReader):
    """Keeps each picture as its row has it, which for a file is a path, and processes it whenever it is asked for."""

    markers = 1, 1

    def __init__(self, config: PreTrainedConfig, tokenizer: PreTrainedTokenizerBase, options: ImageOptions) -> None:
        for name in ("image_encoder", "image_resolution", "image_fit"):
            if getattr(options, name) is not None:
                raise PapoError(f"{name} has no effect on DiffusionGemma, which has its own processor. Leave it unset.")
        from transformers.models.gemma4.image_processing_pil_gemma4 import Gemma4ImageProcessorPil

        path, vision = config.name_or_path, config.vision_config
        if path and any(find_file(path, name) for name in FILES):
            with reading(path, "image processor"):
                self._processor = Gemma4ImageProcessorPil.from_pretrained(path)
        else:
            sizes = {"patch_size": vision.patch_size, "pooling_kernel_size": vision.pooling_kernel_size}
            most = getattr(config, "vision_soft_tokens_per_image", Gemma4ImageProcessorPil.max_soft_tokens)
            self._processor = Gemma4ImageProcessorPil(**sizes, max_soft_tokens=most)
        self._config, self._opening = config, tokenizer("<|turn>user\n", add_special_tokens=False).input_ids
        self._first = tokenizer.bos_token_id

    def _processed(self, source: object) -> BatchFeature:
        with reading(self._config.name_or_path, "image processor's result"):
            return self._processor(open_picture(source), return_tensors="pt")

    def length(self, picture: Picture) -> int:
        return int(self._processed(picture)["num_soft_tokens_per_image"][0]) + 2

    def tokens(self, source: object) -> list[int]:
        key, entry = f"{image_key(source)} {self._processor.to_json_string()}", partial(self._processed, source)
        token = FIRST_ID + zlib.crc32(key.encode()) % _IDS
        while _PICTURES.get(token, (key,))[0] != key:
            token += 1
        _PICTURES[token] = key, entry
        return [
            self._config.boi_token_id,
            *[token] * (self.length(open_picture(source)) - 2),
            self._config.eoi_token_id,
        ]

    def placed(self, ids: list[int], tokens: list[int]) -> list[int]:
        """Unless a mark stands within the text, the picture opens the user's first message."""
        if PICTURE in ids[1:]:
            return super().placed(ids, tokens)
        ids, size = [token for token in ids if token != PICTURE], len(self._opening)
        after = (at + size for at in range(len(ids)) if ids[at : at + size] == self._opening)
        at = next(after, int(ids[:1] == [self._first]))
        return ids[:at] + tokens + ids[at:]
