"""Algorithm 1 of the paper: from finished rollouts to the states that μ updates train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.algorithms import Algorithm, Rollouts
from trl_papo.algorithms.advantages import own_entry, weighted_total
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.algorithms.selection import Progress, draw_per_group, draw_per_rollout, step_entropies
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler
from trl_papo.training.batches import Cycle
from trl_papo.training.plan import CyclePlan
from trl_papo.training.predictions import PredictionScorer
from trl_papo.training.processes import Processes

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
    old: LogProbs | None = None,
    reference: LogProbs | None = None,
    step_modules: Callable[[], None] = lambda: None,
) -> tuple[Cycle, Findings]:
    """Turn finished rollouts into the states that μ updates train on, by asking the algorithm at each stage.

    Steps are drawn, and rewards compared, for all rows on every process alike, so a group may span processes.

    Args:
        algorithm: The run's method.
        sampler: The sampler that drew the rollouts.
        scorer: Holds this process's rollouts, everyone's final rewards and the cycle's plan, and scores predictions.
        old: Scores states under the model as it is now, if the loss needs that.
        reference: Scores states under the KL reference, if there is one.
        step_modules: Updates the algorithm's own modules.

    Returns:
        The states in the order of training, and what was seen on the way.
    """
    plan, processes, outcomes = scorer.plan, scorer.processes, scorer.outcomes
    rollouts = _rollouts(algorithm, sampler, scorer, step_modules)
    device, own, draws = rollouts.trained.device, processes.own(len(rollouts.trained)), rollouts.iterations

    # μ · K steps for each rollout, by the algorithm's weights (Eq. 6, 7).
    progress = _gather_progress(rollouts, processes)
    drawn = _draw(algorithm.step_weights(rollouts), rollouts, progress, plan, processes)
    if drawn is not None:
        rollouts = replace(rollouts, drawn_steps=drawn.steps[own].to(device))

    # From the whole group's rewards at each drawn step (Eq. 4, 5) to each rollout's advantage (Eq. 2).
    at_steps = _Predictions(drawn, scorer)
    by_draw = (
        outcomes.by_group(plan.group_size).unsqueeze(1).expand(-1, draws, -1, -1).unflatten(0, (-1, plan.group_size))
    )
    rewards = GroupRewards(by_draw, at_steps, plan.reward_weights, plan.scale_rewards, plan.multi_objective_aggregation)
    relative = _per_state(algorithm.group_advantages(rewards), rewards.totals, draws)
    advantages = _checked(algorithm.advantages(rollouts, relative[own].to(device)), rollouts)

    # The algorithm's states. PAPO's are those that the rollout was in at its drawn steps.
    made = algorithm.states(rollouts)
    if len(made.canvas) != len(rollouts.rows):
        raise PapoError(f"states() gave {len(made.canvas)} states, not {draws} for each of {len(advantages)} rollouts.")
    cycle = _in_training_order(made, advantages.flatten(0, 1), rollouts, sampler, algorithm.coupled, plan, processes)

    # What the loss needs besides the current policy (Eq. 8).
    if old is not None:
        stale = torch.arange(len(cycle.advantages), device=device) >= cycle.on_policy
        cycle = replace(
            cycle, old_log_probs=old(cycle.states.only(stale if cycle.needed is None else stale & cycle.needed))
        )
    if reference is not None:
        cycle = replace(cycle, reference_log_probs=reference(cycle.states))
    if advantages.dim() == 3:  # a report shows each state's mean
        scored = made.scored.view_as(advantages)
        advantages = (advantages * scored).sum(dim=2) / scored.sum(dim=2).clamp(min=1)
    steps = None if drawn is None else drawn.steps
    return cycle, Findings(progress.entropies, steps, at_steps.own_totals, advantages, bool(relative.any()))


def _rollouts(
    algorithm: Algorithm, sampler: Sampler, scorer: PredictionScorer, step_modules: Callable[[], None]
) -> Rollouts:
    trajectory, plan, processes = scorer.trajectory, scorer.plan, scorer.processes
    device, own, trained = trajectory.tokens.device, processes.own(len(trajectory.tokens)), trajectory.completion_mask
    if plan.include_padding_tokens or algorithm.scores_padding:
        trained = trajectory.in_canvas.expand_as(trained)
    per_update = algorithm.count_states(sampler.config, sampler.family)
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
        entropies=step_entropies(trajectory.entropy, trained),
        policy=algorithm.policy(sampler),
        training=plan.training,
        step_modules=step_modules,
    )


@dataclass(frozen=True)
class _Drawn:
    steps: Tensor  # (all rows, μ · K)
    of_peers: Tensor  # (all rows, μ · K, G): the step at which each member of the group had come as far


def _draw(
    weights: Tensor | None, rollouts: Rollouts, progress: Progress, plan: CyclePlan, processes: Processes
) -> _Drawn | None:
    if weights is None:
        return None
    idle = rollouts.entropies.isnan()
    with processes.failing_together():
        if weights.shape != idle.shape or not (idle | (weights.isfinite() & (weights >= 0)).to(idle.device)).all():
            raise PapoError(f"step_weights() must give finite weights of at least 0, of shape {tuple(idle.shape)}.")
    weights = weights.detach().to(idle.device, torch.float32).masked_fill(idle, torch.nan)
    weights = pad(weights, (0, progress.entropies.shape[1] - weights.shape[1]), value=torch.nan)
    draw = draw_per_group if plan.step_sampling == "per_group" else draw_per_rollout
    weighed = replace(progress, entropies=processes.gather(weights))
    return _Drawn(*draw(weighed, plan.entropy_alpha, rollouts.iterations, plan.generator("steps")))


class _Predictions:
    """Scores R(x̂₀) of the whole group at each draw when it is first asked: (groups, G, μ · K, G, rewards)."""

    def __init__(self, drawn: _Drawn | None, scorer: PredictionScorer) -> None:
        self._drawn, self._scorer = drawn, scorer
        self._scores: Tensor | None = None
        self.own_totals: Tensor | None = None  # (all rows, μ · K)

    def __call__(self) -> Tensor:
        if self._drawn is None:
            raise PapoError("Process rewards are those of drawn steps, and the algorithm's step_weights() gave None.")
        if self._scores is None:
            scores, self.own_totals = _process_rewards(self._drawn.steps, self._drawn.of_peers, self._scorer)
            self._scores = scores.unflatten(0, (-1, self._scorer.plan.group_size))
        return self._scores


def _per_state(advantages: Tensor, totals: Tensor, draws: int) -> Tensor:
    """Spread what `group_advantages` gave to (all rows, μ · K), with 0 for the rollouts that no reward scored."""
    if advantages.shape not in (totals.shape, (*totals.shape, 1), (*totals.shape, draws)):
        raise PapoError(
            f"group_advantages() gave the shape {tuple(advantages.shape)}, not {tuple(totals.shape)} or "
            f"{(*totals.shape, draws)}."
        )
    spread = advantages.detach().cpu().reshape(totals.numel(), -1).expand(-1, draws)
    return spread.masked_fill(totals.isnan().view(-1, 1), 0.0)


def _checked(advantages: Tensor, rollouts: Rollouts) -> Tensor:
    rows, canvas = rollouts.trained.shape
    if advantages.shape not in (shapes := ((rows, rollouts.iterations), (rows, rollouts.iterations, canvas))):
        raise PapoError(f"advantages() gave the shape {tuple(advantages.shape)}, not {shapes[0]} or {shapes[1]}.")
    return advantages.detach().masked_fill(rollouts.rewards.isnan().view(-1, *[1] * (advantages.dim() - 1)), 0.0)


def _in_training_order(
    made: States,
    advantages: Tensor,
    rollouts: Rollouts,
    sampler: Sampler,
    coupled: bool,
    plan: CyclePlan,
    processes: Processes,
) -> Cycle:
    assert rollouts.policy is not None
    rows, per_update, device = len(rollouts.trained), rollouts.per_update, rollouts.trained.device
    order = _training_order(rows, per_update, plan, rollouts.first_row).to(device)
    states = _padded(made.rows(order), plan.pad_to_multiple_of, rollouts.trajectory.special.pad)
    scored = processes.gather(states.scored.view(1, plan.num_iterations, -1).sum(dim=2)).sum(dim=0)
    lengths, ordered = rollouts.trained.sum(dim=1), advantages[order]
    return Cycle(
        sampler=sampler,
        policy=rollouts.policy,
        states=states,
        advantages=ordered,
        scored_tokens=scored.repeat_interleave(rows * per_update).to(device),
        per_update=per_update,
        lengths=lengths[rollouts.rows][order],
        mean_length=rollouts.mean(lengths).clamp(min=1e-9),
        needed=_with_advantage(ordered, per_update if coupled else 1) if plan.skips_idle_states else None,
        on_policy=plan.on_policy_rollouts * per_update,
    )


def _with_advantage(advantages: Tensor, together: int) -> Tensor:
    """Where one loss couples several states, they are needed together or not at all."""
    return (advantages != 0).reshape(len(advantages) // together, -1).any(dim=1).repeat_interleave(together)


def _gather_progress(rollouts: Rollouts, processes: Processes) -> Progress:
    trajectory = rollouts.trajectory
    steps = processes.gather(trajectory.steps)
    missing = int(steps.max()) + 1 - trajectory.entropy.shape[1]
    entropies = pad(rollouts.entropies, (0, missing), value=torch.nan)
    committed = trajectory.committed_before
    committed = torch.cat([committed, committed[:, -1:].expand(-1, missing - 1)], dim=1)
    return Progress(processes.gather(entropies), processes.gather(committed), steps, rollouts.group_size)


def _process_rewards(drawn: Tensor, peer_steps: Tensor, scorer: PredictionScorer) -> tuple[Tensor, Tensor]:
    """R(x̂₀) of the whole group at each draw, (all rows, μ, G, rewards); and each drawer's own total, (all rows, μ)."""
    plan, processes = scorer.plan, scorer.processes

    def swap_roles(tensor: Tensor) -> Tensor:
        """From "row i's draws, by peer" to "row j as a peer, by drawer", or back."""
        return tensor.unflatten(0, (-1, plan.group_size)).transpose(1, 3).flatten(0, 1)

    # Under `per_group` a rollout that has ended stands at its last step, so the group's step is the largest.
    early = (peer_steps.amax(dim=2) if plan.step_sampling == "per_group" else drawn) < plan.process_reward_start_step
    wanted = swap_roles(peer_steps.masked_fill(early[..., None], -1))[processes.own(len(drawn) // processes.count)]
    process = swap_roles(processes.gather(scorer.at_steps(wanted.flatten(1)).unflatten(1, wanted.shape[1:])))
    return process, weighted_total(own_entry(process), plan.reward_weights).masked_fill(early, 0.0)


def _training_order(rows: int, per_update: int, plan: CyclePlan, first_row: int) -> Tensor:
    """An algorithm lays a rollout's states side by side. Training takes K of every rollout, μ times over."""
    shuffled = torch.randperm(rows, generator=plan.generator("order", first_row))
    return (
        torch.arange(rows * plan.num_iterations * per_update)
        .view(rows, plan.num_iterations, -1)[shuffled]
        .transpose(0, 1)
        .flatten()
    )


def _padded(states: States, multiple: int | None, pad_id: int) -> States:
    """Only the prompt is padded: padding the canvas would change the state."""
    if not multiple:
        return states
    extra = (-(states.prompt_ids.shape[1] + states.canvas.shape[1]) % multiple, 0)
    return replace(
        states, prompt_ids=pad(states.prompt_ids, extra, value=pad_id), prompt_mask=pad(states.prompt_mask, extra)
    )
