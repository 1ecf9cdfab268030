"""How a canvas is denoised."""

import math
from dataclasses import dataclass, fields, replace

from trl_papo.errors import PapoError, check_choice
from trl_papo.models import Family
from trl_papo.option import build, make_plain, option

REMASKING = ("low_confidence", "random", "leftmost")
KV_CACHES = ("none", "prefix", "dual")
_OF_MASKS = (
    *("remasking", "confidence_threshold", "cfg_scale", "kv_cache", "stop_tokens_last", "sub_block_length"),
    *("editing_threshold", "top_k", "top_p", "greedy_predictions", "branches"),
)
POST_STEPS = 16  # LLaDA2.1's own limit


@dataclass(kw_only=True)
class DenoisingOptions:
    """The sampling settings that TRL has no field for."""

    block_length: int | None = option(None, "Tokens in a block. Unset: at most 32, or a block model's own.")
    diffusion_steps: int | None = option(
        None, "Denoising steps for the whole canvas. Unset: half the canvas; for a block model, one token a step."
    )
    remasking: str = option("low_confidence", "Which of the block's predictions are committed first.", REMASKING)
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
    editing_threshold: float | None = option(
        None, "As LLaDA2.1 does, replace a written token by another that is more probable than this. Unset: no editing."
    )
    max_post_steps: int | None = option(
        None, f"With editing_threshold, the most steps that only edit, once a block has no mask. Unset: {POST_STEPS}."
    )


@dataclass(kw_only=True)
class SamplingConfig(DenoisingOptions):
    """Says how `generate` denoises a canvas, which is the span of mask tokens that becomes the completion.

    The canvas is filled in blocks, from left to right. Each step predicts the masked tokens, and commits the most
    confident predictions of the current block. All arguments are keywords, and `PAPOConfig` takes the same names.

    Args:
        max_completion_length: The length of the canvas, in tokens.
        block_length: The tokens in a block. If unset, it is at most 32, or a block-diffusion model's own.
        sub_block_length: The length of the parts in which each block is filled, from left to right. If unset, a block
            is filled as a whole, except that Fast-dLLM v2 uses 8.
        diffusion_steps: The steps for the whole canvas. If unset, a step commits two tokens, or one for a
            block-diffusion model.
        temperature: The sampling temperature. The default, 0, is greedy.
        top_k: If above 0, a token is drawn from only this many of the most probable ones.
        top_p: A token is drawn from the most probable ones that together hold this much probability.
        remasking: `"low_confidence"` leaves the least confident predictions masked, and `"random"` any of them.
            `"leftmost"` commits from the left, and under a threshold only in a step in which no prediction reaches it.
        confidence_threshold: If set, a step commits every prediction that is at least this probable.
        stop_tokens_last: Whether a block's stop tokens are committed after its other tokens.
        editing_threshold: If set, a step also replaces a written token of its block where it draws another token that
            is more probable than this, as LLaDA2.1 does. It needs a block-diffusion model.
        max_post_steps: The most steps that only edit, once a block has no mask left. If unset, it is 16.
        cfg_scale: The strength of classifier-free guidance. Above 0, every forward pass has twice the rows.
        kv_cache: `"prefix"` and `"dual"` reuse keys and values within a block, which is approximate. A
            block-diffusion model always uses its own exact cache.
        mask_token_id: The mask token, for a checkpoint that does not name it.

    Raises:
        PapoError: If a value is out of range, or two settings contradict each other.
    """

    max_completion_length: int = option(256, "Length of the canvas.")
    temperature: float = option(0.0, "Sampling temperature; 0 is greedy.")
    top_k: int | None = option(0, "Sample from the k most probable tokens; 0 turns it off.")
    top_p: float = option(1.0, "Sample from the most probable tokens that hold this much probability.")
    # Only a `RolloutConfig` sets these two.
    greedy_predictions = False
    branches = tuple[int, ...]()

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
        if self.stop_tokens_last and self.remasking == "leftmost":
            raise PapoError("stop_tokens_last and remasking='leftmost' ask for different orders; drop one.")
        if self.editing_threshold is not None and not 0 <= self.editing_threshold <= 1:
            raise PapoError(f"editing_threshold={self.editing_threshold} must be from 0 to 1, or unset for no editing.")
        if (post_steps := self.max_post_steps) is not None:
            if not isinstance(post_steps, int) or post_steps < 0:
                raise PapoError(f"max_post_steps={post_steps!r} must be a whole number, at least 0.")
            if self.editing_threshold is None:
                raise PapoError(f"max_post_steps={post_steps} has no effect without editing_threshold; set that too.")

    @classmethod
    def shared_with(cls, other: object, **overrides: object) -> "SamplingConfig":
        """Build a config from the attributes that `other` has under the same names, and then from `overrides`."""
        shared = {item.name: getattr(other, item.name) for item in fields(cls) if hasattr(other, item.name)}
        return build(cls, shared, **overrides)

    def resolved(self, family: Family) -> "SamplingConfig":
        """Check these settings against a family, and return a copy that has its defaults where they are unset."""
        canvas = self.max_completion_length
        block = family.block_length(self.block_length, canvas)
        if block > canvas and not family.block_causal:
            raise PapoError(
                f"block_length={block} is longer than max_completion_length={canvas}; lower it or leave it unset."
            )
        blocks = math.ceil(canvas / block)
        if not family.masks:
            return self._without_masks(family, block)
        steps = min(canvas, self.diffusion_steps or max(blocks, family.default_steps(canvas)))
        if steps < blocks:
            raise PapoError(
                f"diffusion_steps={steps} is fewer than the {blocks} blocks of {block} in max_completion_length="
                f"{canvas}, and every block takes a step; raise it or block_length."
            )
        if self.kv_cache != "none" and not family.flexible_attention:
            raise PapoError(f"kv_cache={self.kv_cache!r} does not work with {family.name}; set it to 'none'.")
        edits = self.editing_threshold is not None
        if edits and (family.leads or not family.block_causal):
            raise PapoError(
                f"editing_threshold={self.editing_threshold} does not work with {family.name}: editing needs a "
                "block-diffusion model whose output i predicts token i throughout, such as LLaDA2.1. Leave it unset."
            )
        part = self.sub_block_length or family.sub_block_length
        post_steps = POST_STEPS if edits and self.max_post_steps is None else self.max_post_steps
        return replace(
            self, block_length=block, sub_block_length=part, diffusion_steps=steps, max_post_steps=post_steps
        )

    def _without_masks(self, family: Family, block: int) -> "SamplingConfig":
        """The steps stay unset, since their default is in the model's generation config."""
        for name in _OF_MASKS:
            if (value := getattr(self, name)) not in (None, getattr(SamplingConfig, name)):
                raise PapoError(
                    f"{name}={value!r} has no effect on {family.name}, which has no mask token and a sampler of its "
                    "own. Leave it unset. That sampler's settings are in the model's generation_config.json."
                )
        return replace(self, block_length=block)


@dataclass(kw_only=True)
class RolloutConfig(SamplingConfig):
    """This adds what a method may ask of its rollouts, and what no command has a flag for."""

    greedy_predictions: bool = False  # record each position's likeliest token, in place of the one that was drawn
    branches: tuple[int, ...] = ()  # a node's children at each level. Rows are the leaves of such trees
