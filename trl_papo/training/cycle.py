"""Algorithm 1 of the paper: from finished rollouts to the states that μ updates train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.algorithms import Rollouts
from trl_papo.algorithms.advantages import own_entry, step_advantages, step_rewards, weighted_total
from trl_papo.algorithms.selection import Progress, draw_per_group, draw_per_rollout, step_entropies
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
    drawn_steps: Tensor | None  # (all rows, μ)
    process_rewards: Tensor | None  # (all rows, μ)
    advantages: Tensor  # (rows, μ)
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
    trained = trajectory.completion_mask
    if plan.include_padding_tokens:
        trained = trajectory.in_canvas.expand_as(trained)

    # Every step's entropy (Eq. 6), and from it μ steps for each rollout (Eq. 7).
    progress = _gather_progress(trajectory, trained, plan.group_size, peers)
    drawn = peer_steps = None
    if algorithm.replays or plan.process_reward_weight:
        draw = draw_per_group if plan.step_sampling == "per_group" else draw_per_rollout
        alpha = plan.entropy_alpha if algorithm.replays else 0.0
        drawn, peer_steps = draw(progress, alpha, plan.iterations, plan.generator("steps"))

    # The whole group's rewards at each drawn step (Eq. 4, 5): (all rows, μ, G, rewards).
    rewards = outcomes.by_group(plan.group_size).unsqueeze(1).expand(-1, plan.iterations, -1, -1)
    process_rewards = None
    if plan.process_reward_weight and drawn is not None and peer_steps is not None:
        process, process_rewards = _process_rewards(drawn, peer_steps, scorer, plan, peers)
        rewards = step_rewards(rewards, process, plan.process_reward_weight)

    # Each rollout's advantage over its group at that step (Eq. 2).
    relative = step_advantages(rewards, plan.reward_weights, plan.scale_rewards, plan.multi_objective_aggregation)

    # The algorithm's states. PAPO's are those that the rollout was in at its drawn steps.
    rollouts = Rollouts(
        trajectory=trajectory,
        trained=trained & outcomes.kept[:, None],
        iterations=plan.iterations,
        diffusion_steps=sampler.config.diffusion_steps or 0,
        drawn_steps=None if drawn is None else drawn[own].to(device),
        generators=[plan.generator("row", row) for row in range(own.start, own.stop)],
        finished_accuracy=scorer.finished_accuracy,
        group_accuracy=scorer.group_accuracy,
    )
    advantages = algorithm.advantages(rollouts, relative[own].to(device))
    order = _training_order(len(trained), plan, own.start).to(device)
    states = _padded(algorithm.states(rollouts).rows(order), plan.pad_to_multiple_of, trajectory.special.pad)

    # What the loss needs besides the current policy (Eq. 8).
    scored = peers.gather(states.scored.view(1, plan.iterations, -1).sum(dim=2)).sum(dim=0)
    cycle = Cycle(
        sampler=sampler,
        states=states,
        advantages=advantages.flatten()[order],
        scored_tokens=scored.repeat_interleave(len(trained)).to(device),
        old_log_probs=None if old is None else old(states),
        reference_log_probs=None if reference is None else reference(states),
    )
    return cycle, Findings(progress.entropies, drawn, process_rewards, advantages, bool(relative.any()))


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


def _training_order(rows: int, plan: CyclePlan, first_row: int) -> Tensor:
    """An algorithm lays a rollout's μ states side by side. Training takes every rollout once, μ times over."""
    shuffled = torch.randperm(rows, generator=plan.generator("order", first_row))
    return (shuffled * plan.iterations + torch.arange(plan.iterations)[:, None]).flatten()


def _padded(states: States, multiple: int | None, pad_id: int) -> States:
    """Only the prompt is padded: padding the canvas would change the state."""
    if not multiple:
        return states
    extra = (-(states.prompt_ids.shape[1] + states.canvas.shape[1]) % multiple, 0)
    return replace(
        states, prompt_ids=pad(states.prompt_ids, extra, value=pad_id), prompt_mask=pad(states.prompt_mask, extra)
    )
