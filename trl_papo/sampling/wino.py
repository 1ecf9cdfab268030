"""WINO: draft many tokens at once, and mask again those that the model doubts once it has seen more."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.errors import PapoError
from trl_papo.models import Family, SpecialTokens
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.commit import most_confident
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.loop import Denoiser, Job
from trl_papo.sampling.schedule import Block

BLOCK_LENGTH = 128  # the method's own
_FIRST_DRAFT_COUNT = 30  # stands in for the step before a block's first


def check_wino(family: Family, config: SamplingConfig) -> None:
    if family.shift or family.block_causal or not family.flexible_attention:
        raise PapoError(
            f"decoder='wino' cannot run {family.name}: its shadow block needs a bidirectional model whose output i "
            "predicts token i and that takes an attention mask of its own, such as LLaDA."
        )
    plain = SamplingConfig()
    rules = ("confidence_threshold", "remasking", "stop_tokens_last", "diffusion_steps", "sub_block_length")
    for name in ("temperature", "kv_cache", "editing_threshold", *rules):
        if getattr(config, name) != getattr(plain, name):
            raise PapoError(
                f"decoder='wino' is greedy and has its own commit rule; drop {name}={getattr(config, name)}."
            )


class Wino(Denoiser):
    def __init__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
        draft_threshold: float,
        verify_threshold: float,
    ) -> None:
        super().__init__(policy, special, config, job, generator)
        self.draft_threshold, self.verify_threshold = draft_threshold, verify_threshold

    def _settled(self, block: Block) -> Tensor:
        """A token can be revoked until its block is full."""
        begun = ~self.masked[:, block.start : block.stop].all(dim=1)
        return super()._settled(block) & ~(begun & self.masked[:, block.start : block.stop].any(dim=1))

    def _predict(self, block: Block, working: Tensor, opening: bool) -> None:
        """One pass over the sequence and a shadow block. Shadow token j sees all but position j, so it judges it."""
        columns = slice(block.start, block.stop)
        frame = self.frame.rows(self.rows)
        width, size = frame.ids.shape[1], block.stop - block.start
        shadowed = slice(self.offset + block.start, self.offset + block.stop)
        frame = frame.with_copy_of(shadowed, torch.full_like(frame.ids[:, shadowed], self.policy.mask_id))
        sees = torch.ones((width + size, width + size), dtype=torch.bool, device=working.device)
        sees[:width, width:] = False
        sees[width:, shadowed].fill_diagonal_(False)
        frame = replace(frame, visible=sees & frame.real[:, None, :])

        drafts = self.masked[self.rows, columns]
        read = torch.cat([pad(drafts, (shadowed.start, width - shadowed.stop)), ~drafts], dim=1)
        hidden = self.policy.hidden(frame, read).unflatten(0, (-1, size))  # in each row: drafts, then shadows
        order = (~drafts).to(torch.uint8).argsort(dim=1, stable=True).argsort(dim=1)
        hidden = hidden[torch.arange(len(hidden), device=working.device)[:, None], order].flatten(0, 1)

        # Judged positions are predicted along with the masked ones; only the masked ones' predictions are used.
        self._sample(hidden, pad(working[:, None].expand(-1, size), (block.start, self.masked.shape[1] - block.stop)))
        (support,) = self.policy.over_logits(
            lambda logits, tokens: (logits.softmax(dim=-1).gather(-1, tokens[:, None])[:, 0],),
            hidden,
            self.tokens[self.rows, columns].flatten(),
        )
        self._support = torch.ones_like(self.confidence[:, columns]).index_copy_(0, self.rows, support.view(-1, size))

    def _commit(self, block: Block, working: Tensor, opening: bool) -> None:
        columns = slice(block.start, block.stop)
        if opening:
            self._last_drafted = torch.full_like(self.steps, _FIRST_DRAFT_COUNT)
        masked = self.masked[:, columns] & working[:, None]
        confidence = self._priority(block)
        most = (masked.sum(dim=1) * 7 // 10).clamp(5, 20)
        count = torch.minimum((masked & (confidence > self.draft_threshold)).sum(dim=1), most).clamp(min=1)
        drafted = most_confident(confidence, masked, count)
        doubted = ~self.masked[:, columns] & (self._support < self.verify_threshold) & (count > 1)[:, None]
        revoked = most_confident(-self._support, doubted, self._last_drafted - 1)
        self._write(columns, drafted)
        self._take_back(columns, revoked)
        self._last_drafted = count
