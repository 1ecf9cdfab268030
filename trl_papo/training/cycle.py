"""Algorithm 1 of the paper: from finished rollouts to the states that μ updates train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.algorithms import Rollouts
from trl_papo.algorithms.advantages import own_entry, step_advantages, step_rewards, weighted_total
from trl_papo.algorithms.selection import Progress, draw_per_group, draw_per_rollout, step_entropies
from trl_papo.errors import PapoError
from trl_papo.models.policy import States
from trl_papo.sampling import Sampler, Trajectory
from trl_papo.training.batches import Cycle
from trl_papo.training.plan import CyclePlan
from trl_papo.training.predictions import PredictionScorer
from trl_papo.training.processes import Processes
from trl_papo.training.rewards import Outcomes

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
    trajectory: Trajectory,
    sampler: Sampler,
    outcomes: Outcomes,
    scorer: PredictionScorer,
    plan: CyclePlan,
    peers: Processes,
    old: LogProbs | None = None,
    reference: LogProbs | None = None,
) -> tuple[Cycle, Findings]:
    """`trajectory` holds this process's rows. Steps are drawn, and advantages computed, for all rows on every process
    alike, so a group may span processes. The number of collective calls depends on `plan` alone.
    """
    algorithm, device, own = plan.algorithm, trajectory.tokens.device, peers.own(len(trajectory.tokens))
    per_update = algorithm.count_states(sampler.config, sampler.family)  # K
    draws, trained = plan.iterations * per_update, trajectory.completion_mask
    if plan.include_padding_tokens or algorithm.scores_padding:
        trained = trajectory.in_canvas.expand_as(trained)

    # Every step's entropy (Eq. 6), and from it μ · K steps for each rollout (Eq. 7).
    progress = _gather_progress(trajectory, trained, plan.group_size, peers)
    drawn = peer_steps = None
    if algorithm.replays or plan.process_reward_weight:
        draw = draw_per_group if plan.step_sampling == "per_group" else draw_per_rollout
        alpha = plan.entropy_alpha if algorithm.replays else 0.0
        drawn, peer_steps = draw(progress, alpha, draws, plan.generator("steps"))

    # The whole group's rewards at each drawn step (Eq. 4, 5): (all rows, μ · K, G, rewards).
    rewards = outcomes.by_group(plan.group_size).unsqueeze(1).expand(-1, draws, -1, -1)
    process_rewards = None
    if plan.process_reward_weight and drawn is not None and peer_steps is not None:
        process, process_rewards = _process_rewards(drawn, peer_steps, scorer, plan, peers)
        rewards = step_rewards(rewards, process, plan.process_reward_weight)

    # Each rollout's advantage over its group at that step (Eq. 2).
    relative = step_advantages(rewards, plan.reward_weights, plan.scale_rewards, plan.multi_objective_aggregation)
    relative = algorithm.within_groups(relative.unflatten(0, (-1, plan.group_size))).flatten(0, 1)

    # The algorithm's states. PAPO's are those that the rollout was in at its drawn steps.
    rollouts = Rollouts(
        trajectory=trajectory,
        trained=trained & outcomes.kept[:, None],
        iterations=draws,
        diffusion_steps=sampler.config.diffusion_steps or 0,
        drawn_steps=None if drawn is None else drawn[own].to(device),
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
        mean=lambda values: peers.gather(values.float()).mean(dim=0).to(device),
    )
    advantages = algorithm.advantages(rollouts, relative[own].to(device))
    order, made = _training_order(len(trained), per_update, plan, own.start).to(device), algorithm.states(rollouts)
    if len(made.canvas) != len(order):
        raise PapoError(f"states() gave {len(made.canvas)} states, not {draws} for each of {len(trained)} rollouts.")
    states = _padded(made.rows(order), plan.pad_to_multiple_of, trajectory.special.pad)

    # What the loss needs besides the current policy (Eq. 8).
    scored = peers.gather(states.scored.view(1, plan.iterations, -1).sum(dim=2)).sum(dim=0)
    lengths = rollouts.trained.sum(dim=1)
    ordered = advantages.flatten()[order]
    needed = _with_advantage(ordered, per_update if algorithm.coupled else 1) if plan.skips_idle_states else None
    on_policy = plan.on_policy_rollouts * per_update
    stale = torch.arange(len(order), device=device) >= on_policy
    cycle = Cycle(
        sampler=sampler,
        policy=algorithm.policy(sampler),
        states=states,
        advantages=ordered,
        scored_tokens=scored.repeat_interleave(len(trained) * per_update).to(device),
        per_update=per_update,
        lengths=lengths[rollouts.rows][order],
        mean_length=rollouts.mean(lengths).clamp(min=1e-9),
        needed=needed,
        on_policy=on_policy,
        old_log_probs=None if old is None else old(states.only(stale if needed is None else stale & needed)),
        reference_log_probs=None if reference is None else reference(states),
    )
    return cycle, Findings(progress.entropies, drawn, process_rewards, advantages, bool(relative.any()))


def _with_advantage(advantages: Tensor, together: int) -> Tensor:
    """Where one loss couples several states, they are needed together or not at all."""
    return (advantages != 0).view(-1, together).any(dim=1).repeat_interleave(together)


def _gather_progress(trajectory: Trajectory, trained: Tensor, group_size: int, peers: Processes) -> Progress:
    steps = peers.gather(trajectory.steps)
    missing = int(steps.max()) + 1 - trajectory.entropy.shape[1]
    entropies = pad(step_entropies(trajectory.entropy, trained), (0, missing), value=torch.nan)
    committed = trajectory.committed_before
    committed = torch.cat([committed, committed[:, -1:].expand(-1, missing - 1)], dim=1)
    return Progress(peers.gather(entropies), peers.gather(committed), steps, group_size)


def _process_rewards(
    drawn: Tensor, peer_steps: Tensor, scorer: PredictionScorer, plan: CyclePlan, peers: Processes
) -> tuple[Tensor, Tensor]:
    """R(x̂₀) of the whole group at each draw, (all rows, μ, G, rewards); and each drawer's own total, (all rows, μ)."""

    def swap_roles(tensor: Tensor) -> Tensor:
        """From "row i's draws, by peer" to "row j as a peer, by drawer", or back."""
        return tensor.unflatten(0, (-1, plan.group_size)).transpose(1, 3).flatten(0, 1)

    # Under `per_group` a rollout that has ended stands at its last step, so the group's step is the largest.
    early = (peer_steps.amax(dim=2) if plan.step_sampling == "per_group" else drawn) < plan.process_reward_start_step
    wanted = swap_roles(peer_steps.masked_fill(early[..., None], -1))[peers.own(len(drawn) // peers.count)]
    process = swap_roles(peers.gather(scorer.at_steps(wanted.flatten(1)).unflatten(1, wanted.shape[1:])))
    return process, weighted_total(own_entry(process), plan.reward_weights).masked_fill(early, 0.0)


def _training_order(rows: int, per_update: int, plan: CyclePlan, first_row: int) -> Tensor:
    """An algorithm lays a rollout's states side by side. Training takes K of every rollout, μ times over."""
    shuffled = torch.randperm(rows, generator=plan.generator("order", first_row))
    return (
        torch.arange(rows * plan.iterations * per_update)
        .view(rows, plan.iterations, -1)[shuffled]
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
