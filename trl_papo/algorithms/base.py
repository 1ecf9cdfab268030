"""What an algorithm decides. One object serves a whole run."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Literal

import torch
from torch import Tensor
from transformers import TrainerState
from trl import GRPOConfig

from trl_papo.algorithms.advantages import step_rewards
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.algorithms.rollouts import Rollouts
from trl_papo.algorithms.rollouts import weighted as weighted
from trl_papo.algorithms.update import Update
from trl_papo.models import Family
from trl_papo.models.adapters import Model
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.sampling import Sampler, SamplingConfig


class Algorithm:
    """An algorithm says which masked states a rollout is trained on, with what advantage and under what loss.

    A subclass must give `states`. All else defaults to GRPO on one state an update, under TRL's loss. Each cycle calls
    `choose_steps` or `step_weights`, then `group_advantages`, `advantages` and `states`. Each update calls `loss`.

    The keyword arguments of `__init__` after `config` are the method's own settings, which `algorithm_kwargs` sets.
    Numbers, text, tensors and containers of them that it keeps on `self` are saved in checkpoints, and evaluation
    leaves them as they were. A module that it keeps on `self` is trained by the gradients that reach it.

    Attributes:
        name: What the method is called in logs and messages.
        process_reward_weight: The weight of a step's prediction's reward, unless the config sets it.
        replays: Whether the default `step_weights` draws steps by their entropy.
        whole_canvas: Whether its states show what follows the stop token, so that all of that must be generated.
        settings: The config's fields that no other algorithm reads.
        states_per_update: K, the number of one rollout's states in an update, unless the config sets it.
        scores_padding: Whether it trains on tokens after the stop token too.
        divide_by_temperature: Whether it trains on logits divided by the temperature, unless the config says.
        uses_old_policy: Whether its loss reads the log-probabilities from before the cycle's first update.
        kl_to: The policy that `beta` holds it to. "old" needs a loss of its own, and None has no such term.
        coupled: Whether its loss is no sum over states, so that a rollout's K states must share one pass.
        writes_once: Whether it relies on each token being written by just one step, so that editing is refused.
        needs_only_block: Whether it reads a step's predictions and entropies only within the current block, so that
            rollouts need compute no others. A subclass does not inherit this, and a process reward overrides it.
        learning_rates: The learning rate of each module on `self`, by the attribute's name. The default is the run's.
        config: The run's `PAPOConfig`.
        trainer_state: The trainer's state, as rewards get it. A schedule can follow its `global_step` and `max_steps`.
    """

    name: ClassVar[str]
    process_reward_weight: ClassVar[float] = 0.0
    replays: ClassVar[bool] = False
    whole_canvas: ClassVar[bool] = False
    settings: ClassVar[tuple[str, ...]] = ()
    states_per_update: ClassVar[int] = 1
    scores_padding: ClassVar[bool] = False
    divide_by_temperature: ClassVar[bool] = True
    uses_old_policy: ClassVar[bool] = True
    kl_to: ClassVar[Literal["reference", "old"] | None] = "reference"
    coupled: ClassVar[bool] = False
    writes_once: ClassVar[bool] = False
    needs_only_block: bool = False
    learning_rates: Mapping[str, float] = {}
    # On a model with no mask token, it trains on the "steps" of rollouts, or on the SFT loss of the final "reply".
    _without_masks: ClassVar[Literal["steps", "reply"] | None] = None
    trainer_state: TrainerState

    def __init__(self, config: GRPOConfig) -> None:
        """Keep the run's config. This is also called just to check settings, so leave heavy work to `prepare`."""
        self.config = config

    def check(self) -> None:
        """Raise a `PapoError` for settings under which the method has no meaning."""

    def prepare(self, model: Model) -> None:
        """Build whatever needs the model. This is called once, before training, with the same seed on all processes."""

    def sampling(self, config: SamplingConfig) -> SamplingConfig:
        """Return the settings of the method's rollouts, given the user's."""
        return config

    def count_states(self, sampling: SamplingConfig, family: Family) -> int:
        """Return K, the number of one rollout's states in an update, under these settings and for this family."""
        return getattr(self.config, "states_per_update", None) or self.states_per_update

    def policy(self, sampler: Sampler) -> Policy:
        """Return the distribution whose log-probabilities are trained, given the sampler that drew the rollouts."""
        chosen = getattr(self.config, "divide_by_temperature", None)
        tempered = self.divide_by_temperature if chosen is None else chosen
        return sampler.policy if tempered else replace(sampler.policy, temperature=1.0)

    def choose_steps(self, rollouts: Rollouts) -> Tensor | None:
        """Choose `rollouts.drawn_steps` outright, in place of drawing them by `step_weights`.

        The n-th step of a rollout is then compared with the n-th of each other member of its group.

        Returns:
            Steps of shape (rows, μ · K); or None to draw them. A rollout that has too few gives -1, which becomes a
            step after its end. Such a step writes nothing, and predicts the final completion.
        """
        return None

    def step_weights(self, rollouts: Rollouts) -> Tensor | None:
        """Weigh each rollout's steps. The steps of `rollouts.drawn_steps` are then drawn in proportion (Eq. 7).

        A weight is first raised to the power `entropy_alpha`. A step with nothing to train on is never drawn, and a
        rollout whose weights are all 0 draws evenly.

        Returns:
            Weights of at least 0, in the shape (rows, steps) of `rollouts.entropies`; or None to draw no steps.
        """
        if self.replays:
            return rollouts.entropies
        return torch.ones_like(rollouts.entropies) if self._process_weight else None

    def group_advantages(self, rewards: GroupRewards) -> Tensor:
        """Turn the raw rewards of all processes' rollouts into advantages.

        The default subtracts each group's mean, with any process rewards added first, and applies `within_groups`.

        Returns:
            An advantage for each rollout, of shape (groups, G), or for each of its states, of shape (groups, G, μ · K).
        """
        values = rewards.outcomes
        if weight := self._process_weight:
            values = step_rewards(values, rewards.predictions(), weight)
        return rewards.among_scored(self.within_groups, rewards.relative(values))

    def within_groups(self, centred: Tensor) -> Tensor:
        """Return advantages, given each reward minus its group's mean. Both have the shape (groups, G, μ · K).

        A group in which some rollouts have no reward comes by itself, and without them.
        """
        return centred

    def advantages(self, rollouts: Rollouts, advantages: Tensor) -> Tensor:
        """Adjust the advantages of this process's rollouts. A rollout that no reward scored ends with 0 regardless.

        Args:
            rollouts: This process's rollouts.
            advantages: Their part of what `group_advantages` returned, of shape (rows, μ · K).

        Returns:
            An advantage for each state, in that shape, or for each of its tokens, of shape (rows, μ · K, canvas).
        """
        return advantages

    def states(self, rollouts: Rollouts) -> States:
        """Return μ · K states for each rollout, as the methods of `rollouts` make them."""
        raise NotImplementedError

    def loss(self, update: Update) -> Tensor:
        """Return each rollout's loss, of shape (rollouts,), in place of TRL's clipped loss.

        Unless the method is `coupled`, this is called on a few states at a time, and the results are added up. Any
        penalty for the KL divergence is the method's to add: `self.config.beta * update.total(update.token_kl())`.
        """
        raise NotImplementedError

    def log_metric(self, name: str, value: float | Tensor) -> None:
        """Log a number under a new `name`. The log has its mean over all calls and processes since the last line."""
        self._logged_metrics[name].append(float(value.detach() if isinstance(value, Tensor) else value))

    @classmethod
    def has_own_loss(cls) -> bool:
        """Say whether the method overrides `loss`."""
        return cls.loss is not Algorithm.loss

    @cached_property
    def _logged_metrics(self) -> defaultdict[str, list[float]]:
        return defaultdict(list)

    @property
    def _process_weight(self) -> float:
        return process_weight_of(self, self.config)


def needs_only_block(algorithm: Algorithm) -> bool:
    """Say whether the method's own class or the object itself has said so, and no prediction is rewarded."""
    has_said = any("needs_only_block" in vars(each) for each in (algorithm, type(algorithm)))
    return has_said and algorithm.needs_only_block and not algorithm._process_weight


def process_weight_of(algorithm: Algorithm | type[Algorithm], config: GRPOConfig) -> float:
    """Return the weight of a prediction's reward, which is the config's if it sets one, and else the method's."""
    chosen = getattr(config, "process_reward_weight", None)
    return algorithm.process_reward_weight if chosen is None else chosen
