"""The decoders of `eval` and `generate`: the standard loop, TSE-Vote and WINO."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor
from transformers import PreTrainedTokenizerBase

from trl_papo.errors import PapoError, check_choice
from trl_papo.grading.temporal import VOTE_WEIGHTS, Parser, step_answers, winning_step
from trl_papo.models import Family
from trl_papo.models.adapters import Model
from trl_papo.option import option
from trl_papo.sampling import Sampler, SamplingConfig, wino
from trl_papo.sampling.cache_gap import CacheWatch, is_approximate
from trl_papo.training.transcriber import Transcriber

DECODERS = ("standard", "tse_vote", "wino")
_OWNERS = {"vote_weighting": "tse_vote", "wino_draft_threshold": "wino", "wino_verify_threshold": "wino"}


@dataclass(kw_only=True)
class DecodingConfig(SamplingConfig):
    decoder: str = option("standard", "tse_vote votes among the steps' answers; wino drafts and revokes.", DECODERS)
    vote_weighting: str = option("exp", "How much more a later step counts in tse_vote.", tuple(VOTE_WEIGHTS))
    wino_draft_threshold: float = option(0.6, "wino commits predictions that are more probable than this.")
    wino_verify_threshold: float = option(0.9, "wino masks again the tokens that are less probable than this.")
    seed: int = option(42, "Seeds sampling and random remasking.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("decoder", self.decoder, DECODERS)
        check_choice("vote_weighting", self.vote_weighting, VOTE_WEIGHTS)
        for name in ("wino_draft_threshold", "wino_verify_threshold"):
            if not 0 <= getattr(self, name) <= 1:
                raise PapoError(f"{name}={getattr(self, name)} must be from 0 to 1.")
        for name, owner in _OWNERS.items():
            if self.decoder != owner and getattr(self, name) != getattr(DecodingConfig, name):
                raise PapoError(f"{name}={getattr(self, name)!r} has no effect unless decoder={owner!r}; set that too.")
        if self.temperature == 0 and (self.top_k or self.top_p < 1):
            raise PapoError("top_k and top_p have no effect at temperature=0, which is greedy; set a temperature.")

    @property
    def is_random(self) -> bool:
        return self.temperature > 0 or self.remasking == "random"

    def sampling(self, family: Family) -> SamplingConfig:
        """What the loop is given, checked against the family. It needs no weights."""
        config = SamplingConfig.shared_with(self)
        if self.decoder == "wino":
            wino.check_wino(family, config)
            block = config.block_length or min(wino.BLOCK_LENGTH, config.max_completion_length)
            config = replace(config, block_length=block)
        return config.resolved(family)


@dataclass(frozen=True)
class Decoded:
    completion: str  # with no prefill, and no special token but the tags of a thought
    completion_length: int  # tokens, through the first stop token
    forward_passes: int
    completion_ids: list[int]
    predictions: list[str] | None  # each step's, where they were asked for


def decode(
    model: Model,
    tokenizer: PreTrainedTokenizerBase,
    family: Family,
    prompt_ids: Sequence[Sequence[int]],
    config: DecodingConfig,
    parse_answer: Parser,
    on_step: Callable[[Tensor], None] | None = None,
    keep_predictions: bool = False,
    watch: CacheWatch | None = None,
    batch_size: int | None = None,
) -> list[Decoded]:
    """One completion for each prompt. TSE-Vote gives the last prediction that holds the winning answer."""
    sampler, denoiser = Sampler(model, config.sampling(family), batch_size=batch_size), None
    if config.decoder == "wino":
        denoiser = partial(
            wino.Wino, draft_threshold=config.wino_draft_threshold, verify_threshold=config.wino_verify_threshold
        )
    voting = config.decoder == "tse_vote"
    record = voting or keep_predictions
    trajectory = sampler.rollout(prompt_ids, record=record, denoiser=denoiser, on_step=on_step, seed=config.seed)
    if watch is not None and is_approximate(sampler):
        watch.see_batches(sampler, trajectory, batch_size or len(prompt_ids))

    transcriber = Transcriber(tokenizer)

    def text(ids: list[int]) -> str:  # a tokenizer need not count an end-of-turn token as special
        return transcriber.text(ids[:-1] if ids[-1] in sampler.special.stops else ids)

    decoded = []
    for row, (ids, passes) in enumerate(zip(trajectory.completion_ids, trajectory.steps.tolist(), strict=True)):
        predictions = trajectory.step_predictions(row) if voting or keep_predictions else []
        texts = list(map(text, predictions))
        answers = step_answers(texts, parse_answer, transcriber.opens_thought(prompt_ids[row])) if voting else []
        if (step := winning_step(answers, config.vote_weighting)) is not None:
            ids = predictions[step]
        decoded.append(Decoded(text(ids), len(ids), passes, ids, texts if keep_predictions else None))
    return decoded
