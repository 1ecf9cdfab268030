"""SPG (Sandwiched Policy Gradient): raise a lower bound on a good reply, and lower an upper bound on a bad one."""

import torch
from torch import Tensor

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.masks import PROMPT_MASK_PROBABILITY, noisy_prompts, random_subsets
from trl_papo.algorithms.update import Update
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import States


def bounds(update: Update, gamma: float) -> tuple[Tensor, Tensor]:
    """The lower and the upper bound on each reply's log-probability, by the token."""
    sizes, states = update.scored.sum(dim=2, keepdim=True).clamp(min=1), update.scored.shape[1]
    lower = (update.current / sizes).sum(dim=(1, 2)) / states
    terms = gamma * update.current + (update.lengths[:, None, None].clamp(min=1) / (sizes * states)).log()
    ever = update.scored.any(dim=1)
    upper = terms.masked_fill(~update.scored, -1e30).logsumexp(dim=1).masked_fill(~ever, 0.0) / gamma
    return lower, upper.sum(dim=1) / ever.sum(dim=1).clamp(min=1)


class SPG(Algorithm):
    name = "spg"
    needs_only_block = True
    settings = ("spg_gamma", "spg_omega")
    states_per_update = 2
    coupled = True
    divide_by_temperature = uses_old_policy = False
    kl_to = None

    def check(self) -> None:
        if not (self.config.spg_gamma >= 1 and 0 <= self.config.spg_omega <= 1):
            raise PapoError("spg_gamma must be at least 1, and spg_omega from 0 to 1.")

    def states(self, rollouts: Rollouts) -> States:
        """One block is partly masked, as while it was written. All after it is masked, and all before it lightly."""
        blocks, trained = rollouts.blocks[rollouts.rows], rollouts.trained[rollouts.rows]
        count = (blocks.shape[1] + rollouts.block_length - 2) // rollouts.block_length + 1
        count = count if rollouts.block_causal else int(blocks.max()) + 1
        shuffles = (
            rollouts.uniform(count)[:: rollouts.per_update].argsort(dim=1).repeat_interleave(rollouts.per_update, 0)
        )
        reached = (blocks * trained).amax(dim=1, keepdim=True) + 1
        chosen = shuffles.gather(1, rollouts.slots[:, None] % count) % reached
        own = (blocks == chosen) & trained
        partly = random_subsets(rollouts, own, (rollouts.uniform(1)[:, 0] * own.sum(dim=1)).long() + 1)
        lightly = (blocks < chosen) & (rollouts.uniform(blocks.shape[1]) < PROMPT_MASK_PROBABILITY)
        return rollouts.masking(partly | lightly | (blocks > chosen) | ~trained, prompt_ids=noisy_prompts(rollouts))

    def loss(self, update: Update) -> Tensor:
        (lower, upper), advantages = bounds(update, self.config.spg_gamma), update.advantages[:, 0]
        estimate = torch.where(advantages > 0, lower, torch.lerp(lower, upper, self.config.spg_omega))
        return -update.lengths / update.mean_length * advantages * estimate
