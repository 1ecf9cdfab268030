"""TraceRL: every few steps of the trajectory are one training row.

On a block model, row k holds the k-th step of every block, each after its clean earlier blocks.
"""

import math

import torch
from torch import Tensor
from trl import GRPOConfig

from trl_papo.algorithms.base import Algorithm, Rollouts, weighted
from trl_papo.algorithms.d2 import by_segment, step_counts
from trl_papo.algorithms.update import Update, k3
from trl_papo.algorithms.value_model import ValueModel, token_returns, value_loss
from trl_papo.errors import PapoError
from trl_papo.models import Family
from trl_papo.models.adapters import Model
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import SamplingConfig
from trl_papo.sampling.trajectory import ABSENT, NEVER

MERGED_STEPS = 8
_BLOCK_LOG_RATIO = 10.0


def steps_within_blocks(commit_step: Tensor, blocks: Tensor) -> Tensor:
    """Each token's step, counted from the first step of its block."""
    steps = commit_step.masked_fill(commit_step == ABSENT, NEVER)
    first = torch.full_like(steps, NEVER).scatter_reduce(1, blocks, steps, "amin").gather(1, blocks)
    return torch.where(steps == NEVER, commit_step, steps - first)


class TraceRL(Algorithm):
    name = "tracerl"
    needs_only_block = True
    writes_once = True
    settings = ("tracerl_accuracy_range", "tracerl_value_model")
    divide_by_temperature = False
    kl_to = "old"

    def __init__(
        self,
        config: GRPOConfig,
        value_learning_rate: float = 5e-6,
        value_clip: float = 0.2,
        gamma: float = 1.0,
        lam: float = 1.0,
    ) -> None:
        super().__init__(config)
        self.value_learning_rate, self.value_clip, self.gamma, self.lam = value_learning_rate, value_clip, gamma, lam

    def prepare(self, model: Model) -> None:
        if self.config.tracerl_value_model:
            self.value_model = ValueModel(model, self.config)
            self.learning_rates = {"value_model": self.value_learning_rate}

    def check(self) -> None:
        given = {"value_learning_rate", "value_clip", "gamma", "lam"}.intersection(self.config.algorithm_kwargs or ())
        if given and not self.config.tracerl_value_model:
            raise PapoError(f"{min(given)} is a setting of the value model; set tracerl_value_model too.")
        if not (0 <= self.gamma <= 1 and 0 <= self.lam <= 1 and self.value_clip > 0 and self.value_learning_rate > 0):
            raise PapoError("gamma and lam must be from 0 to 1, and value_clip and value_learning_rate above 0.")
        if (kept := self.config.tracerl_accuracy_range) is not None and not (len(kept) == 2 and kept[0] <= kept[1]):
            raise PapoError(f"tracerl_accuracy_range={kept} must be a lower and an upper limit, such as 0.2 0.8.")

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        if not family.block_causal:
            return self.config.states_per_update or math.ceil((sampling.diffusion_steps or 1) / MERGED_STEPS)
        if self.config.states_per_update is not None:
            raise PapoError("On a block model, tracerl has a state for each step of a block. Unset states_per_update.")
        return sampling.block_length or 1

    def states(self, rollouts: Rollouts) -> States:
        trajectory = rollouts.trajectory
        if rollouts.block_causal:
            segments = steps_within_blocks(trajectory.commit_step, rollouts.blocks)
        else:
            segments = trajectory.commit_step // -(-step_counts(rollouts) // rollouts.per_update)
        masked, committed = by_segment(rollouts, segments)
        wanted = trajectory.tokens != trajectory.special.end_of_text
        if (kept := self.config.tracerl_accuracy_range) is not None:
            accuracy = rollouts.group_accuracy()[:, None]
            wanted &= (kept[0] <= accuracy) & (accuracy <= kept[1])
        states = rollouts.masking(masked, committed & wanted[rollouts.rows])
        # The loss is a mean over the rows that hold anything.
        rows = states.scored.any(dim=1).view(len(wanted), -1, rollouts.per_update)[:, 0].sum(dim=1)
        return weighted(states, (1 / rollouts.mean(rows).clamp(min=1e-9)).expand(len(masked)))

    def within_groups(self, centred: Tensor) -> Tensor:
        return (centred / centred.std(dim=1, keepdim=True, correction=0)).nan_to_num(0.0)

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        """With a value model, give each token its own advantage, and then train that model for one pass."""
        if not self.config.tracerl_value_model:
            return advantages
        rows, size, policy = len(advantages), self.config.per_device_train_batch_size, rollouts.policy
        places = torch.arange(len(rollouts.rows), device=advantages.device).view(rows, -1)[:, : rollouts.per_update]
        states = self.states(rollouts).only(~rollouts.rewards.isnan()[rollouts.rows])
        with torch.no_grad():
            old = torch.cat([self.value_model(policy, states.rows(part)) for part in places.flatten().split(size)])
        old, counted = old.view(*places.shape, -1).sum(dim=1), states.scored[places].any(dim=1)
        steps, canvas = rollouts.trajectory.commit_step, rollouts.trajectory.max_completion_length
        returns, by_token = token_returns(advantages[:, 0], old, steps, counted, self.gamma, self.lam)

        assert states.weights is not None
        weights = states.weights * states.scored
        updates = max(1, self.config.steps_per_generation // self.config.gradient_accumulation_steps)
        for batch in places.tensor_split(updates if rollouts.training else 1):
            total = old.new_zeros(())
            for part in batch.flatten().split(size):
                own, some = rollouts.rows[part], states.rows(part)
                errors = value_loss(self.value_model(policy, some), old[own], returns[own], self.value_clip)
                loss = (errors * weights[part]).sum() / (canvas * len(batch))
                if loss.requires_grad:
                    loss.backward()
                total += loss.detach()
            rollouts.step_modules()
            self.log_metric("value_loss", total)
        return by_token[:, None].expand(-1, rollouts.iterations, -1)

    def loss(self, update: Update) -> Tensor:
        change = update.current - update.old
        if update.block_causal:
            held = change.clamp(-_BLOCK_LOG_RATIO, _BLOCK_LOG_RATIO)
            surrogate = update.clipped(held, update.token_advantages, update.scored)
            return update.total(surrogate + self.config.beta * k3(-held)) / update.canvas
        sizes = update.scored.sum(dim=2, keepdim=True).clamp(min=1)
        return update.total(update.token_surrogate() / sizes + self.config.beta * k3(-change))
