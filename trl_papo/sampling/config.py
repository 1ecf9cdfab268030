"""How a canvas is denoised."""

import math
from dataclasses import dataclass, fields, replace

from trl_papo.errors import PapoError, check_choice
from trl_papo.models import Family
from trl_papo.option import build, make_plain, option

REMASKING = ("low_confidence", "random")
KV_CACHES = ("none", "prefix", "dual")


@dataclass(kw_only=True)
class DenoisingOptions:
    """The sampling settings that TRL has no field for."""

    block_length: int | None = option(None, "Tokens in a block. Unset: at most 32, or a block model's own.")
    diffusion_steps: int | None = option(
        None, "Denoising steps for the whole canvas. Unset: half the canvas; for a block model, one token a step."
    )
    remasking: str = option("low_confidence", "Which predictions of the block stay masked.", REMASKING)
    confidence_threshold: float | None = option(
        None, "Commit every prediction at least this probable, in place of a fixed number a step. Approximate."
    )
    cfg_scale: float = option(0.0, "Classifier-free guidance. Above 0 it doubles the rows of every forward pass.")
    kv_cache: str = option("none", "Reuse keys and values within a block. Approximate.", KV_CACHES)
    stop_tokens_last: bool = option(False, "Commit a block's stop tokens last, against answers that end too soon.")
    mask_token_id: int | None = option(None, "The mask token, for a checkpoint that does not name it.")
    sub_block_length: int | None = option(
        None, "Fill each block in parts of this length, left to right. Unset: whole; for Fast-dLLM v2, 8."
    )


@dataclass(kw_only=True)
class SamplingConfig(DenoisingOptions):
    """Settings for `generate`. Temperature 0, the default, is greedy."""

    max_completion_length: int = option(256, "Length of the canvas.")
    temperature: float = option(0.0, "Sampling temperature; 0 is greedy.")
    top_k: int | None = option(0, "Sample from the k most probable tokens; 0 turns it off.")
    top_p: float = option(1.0, "Sample from the most probable tokens that hold this much probability.")

    def __post_init__(self) -> None:
        make_plain(self)
        if self.max_completion_length is None:
            raise PapoError("max_completion_length=None: a canvas has a fixed length, so set one.")
        for name in ("max_completion_length", "block_length", "sub_block_length", "diffusion_steps"):
            if (value := getattr(self, name)) is not None and (not isinstance(value, int) or value < 1):
                raise PapoError(f"{name}={value!r} must be a whole number, at least 1.")
        for name in ("temperature", "cfg_scale", "top_k"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise PapoError(f"{name}={getattr(self, name)} must be 0 or more.")
        for name in ("top_p", "confidence_threshold"):
            if (value := getattr(self, name)) is not None and not 0 < value <= 1:
                raise PapoError(f"{name}={value} must be above 0 and at most 1.")
        check_choice("remasking", self.remasking, REMASKING)
        check_choice("kv_cache", self.kv_cache, KV_CACHES)
        if self.confidence_threshold is not None and self.remasking == "random":
            raise PapoError("confidence_threshold commits by confidence and remasking='random' does not; drop one.")

    @classmethod
    def shared_with(cls, other: object, **overrides: object) -> "SamplingConfig":
        """The settings that `other` has under the same names."""
        shared = {item.name: getattr(other, item.name) for item in fields(cls) if hasattr(other, item.name)}
        return build(cls, shared, **overrides)

    def resolved(self, family: Family) -> "SamplingConfig":
        """These settings with the family's block length and step count where they are unset, checked against it."""
        canvas = self.max_completion_length
        block = family.block_length(self.block_length, canvas)
        if block > canvas and not family.block_causal:
            raise PapoError(
                f"block_length={block} is longer than max_completion_length={canvas}; lower it or leave it unset."
            )
        blocks = math.ceil(canvas / block)
        steps = min(canvas, self.diffusion_steps or max(blocks, family.default_steps(canvas)))
        if steps < blocks:
            raise PapoError(
                f"diffusion_steps={steps} is fewer than the {blocks} blocks of {block} in max_completion_length="
                f"{canvas}, and every block takes a step; raise it or block_length."
            )
        if self.kv_cache != "none" and not family.flexible_attention:
            raise PapoError(f"kv_cache={self.kv_cache!r} does not work with {family.name}; set it to 'none'.")
        part = self.sub_block_length or family.sub_block_length
        return replace(self, block_length=block, sub_block_length=part, diffusion_steps=steps)
