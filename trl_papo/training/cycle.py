"""Algorithm 1 of the paper: from finished rollouts to the states that μ updates train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from trl_papo.algorithms import Algorithm, Rollouts
from trl_papo.algorithms.advantages import weighted_total
from trl_papo.algorithms.checks import checked_advantages, checked_states
from trl_papo.algorithms.masks import corrupted
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.algorithms.selection import step_entropies
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler
from trl_papo.training.batches import Cycle
from trl_papo.training.drawing import ProcessRewards, chosen_steps, draw_steps, gather_progress
from trl_papo.training.ordering import in_training_order
from trl_papo.training.predictions import PredictionScorer

LogProbs = Callable[[States], Tensor]  # under a frozen policy: (states, canvas)


@dataclass(frozen=True)
class Findings:
    """What a cycle saw on the way, for logs and reports. Nothing is trained on it."""

    entropies: Tensor  # (all rows, steps + 1)
    drawn_steps: Tensor | None  # (all rows, μ · K)
    process_rewards: Tensor | None  # (all rows, μ · K)
    advantages: Tensor  # (rows, μ · K)
    any_advantage: bool  # on any process

    def metrics(self) -> dict[str, float]:
        drawn = None if self.drawn_steps is None else self.entropies.gather(1, self.drawn_steps)
        values = {"drawn_step_entropy": drawn, "process_reward": self.process_rewards}
        return {name: float(each.nanmean()) for name, each in values.items() if each is not None}


def build_cycle(
    algorithm: Algorithm,
    sampler: Sampler,
    scorer: PredictionScorer,
    step_modules: Callable[[], None] = lambda: None,
) -> tuple[Cycle, Findings]:
    """Turn finished rollouts into the states that μ updates train on, by asking the algorithm at each stage.

    Steps are drawn, and rewards compared, for all rows on every process alike, so a group may span processes.

    Args:
        algorithm: The run's method.
        sampler: The sampler that drew the rollouts.
        scorer: Holds this process's rollouts, everyone's final rewards and the cycle's plan, and scores predictions.
        step_modules: Updates the algorithm's own modules.

    Returns:
        The states in the order of training, and what was seen on the way.
    """
    plan, processes, outcomes = scorer.plan, scorer.processes, scorer.outcomes
    rollouts = _rollouts(algorithm, sampler, scorer, step_modules)
    device, own, draws = rollouts.trained.device, processes.own(len(rollouts.trained)), rollouts.iterations

    # μ · K steps for each rollout, by the algorithm's weights (Eq. 6, 7).
    progress = gather_progress(rollouts, processes)
    if (chosen := algorithm.choose_steps(rollouts)) is None:
        drawn = draw_steps(algorithm.step_weights(rollouts), rollouts, progress, plan, processes)
    else:
        drawn = chosen_steps(chosen, rollouts, progress, processes)
    if drawn is not None:
        rollouts = replace(rollouts, drawn_steps=drawn.steps[own].to(device))

    # From the whole group's rewards at each drawn step (Eq. 4, 5) to each rollout's advantage (Eq. 2).
    at_steps = ProcessRewards(drawn, scorer)
    by_draw = (
        outcomes.by_group(plan.group_size).unsqueeze(1).expand(-1, draws, -1, -1).unflatten(0, (-1, plan.group_size))
    )
    rewards = GroupRewards(by_draw, at_steps, plan.reward_weights, plan.scale_rewards, plan.multi_objective_aggregation)
    relative = _per_state(algorithm.group_advantages(rewards), rewards.totals, draws)
    advantages = checked_advantages(algorithm.advantages(rollouts, relative[own].to(device)), rollouts)

    # The algorithm's states. PAPO's are those that the rollout was in at its drawn steps.
    by_reply = not sampler.family.masks and algorithm._without_masks == "reply"
    made = corrupted(rollouts, sampler.family.vocabulary) if by_reply else algorithm.states(rollouts)
    made = checked_states(made, rollouts)
    cycle = in_training_order(made, advantages.flatten(0, 1), rollouts, sampler, algorithm.coupled, plan, processes)

    if advantages.dim() == 3:  # a report shows each state's mean
        scored = made.scored.view_as(advantages)
        advantages = (advantages * scored).sum(dim=2) / scored.sum(dim=2).clamp(min=1)
    steps = None if drawn is None else drawn.steps
    return cycle, Findings(progress.entropies, steps, at_steps.own_totals, advantages, bool(relative.any()))


def with_frozen_policies(cycle: Cycle, old: LogProbs | None = None, reference: LogProbs | None = None) -> Cycle:
    """Add what the loss needs besides the current policy (Eq. 8), under whichever of the two policies it reads."""
    if old is not None:
        stale = torch.arange(len(cycle.advantages), device=cycle.advantages.device) >= cycle.on_policy
        wanted = cycle.states.only(stale if cycle.needed is None else stale & cycle.needed)
        cycle = replace(cycle, old_log_probs=old(wanted))
    return cycle if reference is None else replace(cycle, reference_log_probs=reference(cycle.states))


def _rollouts(
    algorithm: Algorithm, sampler: Sampler, scorer: PredictionScorer, step_modules: Callable[[], None]
) -> Rollouts:
    trajectory, plan, processes = scorer.trajectory, scorer.plan, scorer.processes
    device, own, trained = trajectory.tokens.device, processes.own(len(trajectory.tokens)), trajectory.completion_mask
    if plan.include_padding_tokens or algorithm.scores_padding:
        trained = trajectory.in_canvas.expand_as(trained)
    per_update = algorithm.count_states(sampler.config, sampler.family)
    entropy = trajectory.committed_entropy if plan.trained_tokens == "committed" else trajectory.entropy
    return Rollouts(
        trajectory=trajectory,
        trained=trained & scorer.outcomes.kept[:, None],
        iterations=plan.num_iterations * per_update,
        diffusion_steps=sampler.config.diffusion_steps or 0,
        drawn_steps=None,
        generators=[plan.generator("row", row) for row in range(own.start, own.stop)],
        finished_accuracy=scorer.finished_accuracy,
        group_accuracy=scorer.group_accuracy,
        per_update=per_update,
        block_length=sampler.block_length,
        block_causal=sampler.family.block_causal,
        shared_with_prompt=sampler.family.shared_with_prompt(
            trajectory.prompt_mask.sum(dim=1, keepdim=True), sampler.block_length
        ),
        group_size=plan.group_size,
        first_row=own.start,
        group_generator=partial(plan.generator, "group"),
        mean=lambda values: processes.gather(values.float()).mean(dim=0).to(device),
        rewards=weighted_total(scorer.outcomes.rewards, plan.reward_weights)[own].to(device),
        entropies=step_entropies(entropy, trained),
        policy=algorithm.policy(sampler),
        training=plan.training,
        step_modules=step_modules,
    )


def _per_state(advantages: Tensor, totals: Tensor, draws: int) -> Tensor:
    """Spread what `group_advantages` gave to (all rows, μ · K), with 0 for the rollouts that no reward scored."""
    if advantages.shape not in (totals.shape, (*totals.shape, 1), (*totals.shape, draws)):
        raise PapoError(
            f"group_advantages() gave the shape {tuple(advantages.shape)}, not {tuple(totals.shape)} or "
            f"{(*totals.shape, draws)}."
        )
    spread = advantages.detach().cpu().reshape(totals.numel(), -1).expand(-1, draws)
    return spread.masked_fill(totals.isnan().view(-1, 1), 0.0)
