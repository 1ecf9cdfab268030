"""Draws the steps that are trained on, and scores the predictions at them, alike on every process."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.algorithms import Rollouts
from trl_papo.algorithms.advantages import own_entry, weighted_total
from trl_papo.algorithms.selection import Progress, draw_per_group, draw_per_rollout
from trl_papo.errors import PapoError
from trl_papo.training.plan import CyclePlan
from trl_papo.training.predictions import PredictionScorer
from trl_papo.training.processes import Processes


def gather_progress(rollouts: Rollouts, processes: Processes) -> Progress:
    """Collect from all processes each step's entropy, and how far each rollout had come at it."""
    trajectory = rollouts.trajectory
    steps = processes.gather(trajectory.steps)
    missing = int(steps.max()) + 1 - trajectory.entropy.shape[1]
    entropies = pad(rollouts.entropies, (0, missing), value=torch.nan)
    committed = trajectory.committed_before
    committed = torch.cat([committed, committed[:, -1:].expand(-1, missing - 1)], dim=1)
    return Progress(processes.gather(entropies), processes.gather(committed), steps, rollouts.group_size)


@dataclass(frozen=True)
class Drawn:
    """The drawn steps of all processes' rollouts. A rollout's peers are the members of its group."""

    steps: Tensor  # (all rows, μ · K)
    of_peers: Tensor  # (all rows, μ · K, G): the step at which each member of the group had come as far


def chosen_steps(steps: Tensor, rollouts: Rollouts, progress: Progress, processes: Processes) -> Drawn:
    """Gather the steps that an algorithm chose. A rollout's n-th is compared with its peers' n-th."""
    with processes.failing_together():
        if steps.shape != (shape := (len(rollouts.trained), rollouts.iterations)) or steps.dtype != torch.long:
            raise PapoError(f"choose_steps() must give whole numbers in a torch.long tensor of shape {shape}.")
    steps, size = processes.gather(steps), progress.group_size
    steps = steps.masked_fill((steps < 0) | (steps >= progress.steps_taken[:, None]), int(progress.steps_taken.max()))
    return Drawn(steps, steps.unflatten(0, (-1, size)).transpose(1, 2).repeat_interleave(size, dim=0))


def draw_steps(
    weights: Tensor | None, rollouts: Rollouts, progress: Progress, plan: CyclePlan, processes: Processes
) -> Drawn | None:
    """Draw μ · K steps for each rollout by the algorithm's weights (Eq. 7), or none if it gave no weights."""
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
    return Drawn(*draw(weighed, plan.entropy_alpha, rollouts.iterations, plan.generator("steps")))


class ProcessRewards:
    """Scores R(x̂₀) of the whole group at each draw when it is first asked: (groups, G, μ · K, G, rewards)."""

    def __init__(self, drawn: Drawn | None, scorer: PredictionScorer) -> None:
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


def _process_rewards(drawn: Tensor, peer_steps: Tensor, scorer: PredictionScorer) -> tuple[Tensor, Tensor]:
    """Score x̂₀ of the whole group at each draw.

    Returns:
        The rewards, of shape (all rows, μ · K, G, rewards), and each drawer's own total, of shape (all rows, μ · K).
    """
    plan, processes = scorer.plan, scorer.processes

    def swap_roles(tensor: Tensor) -> Tensor:
        """Turn "row i's draws, by peer" into "row j as a peer, by drawer", or back."""
        return tensor.unflatten(0, (-1, plan.group_size)).transpose(1, 3).flatten(0, 1)

    # Under `per_group` a rollout that has ended stands at its last step, so the group's step is the largest.
    early = (peer_steps.amax(dim=2) if plan.step_sampling == "per_group" else drawn) < plan.process_reward_start_step
    wanted = swap_roles(peer_steps.masked_fill(early[..., None], -1))[processes.own(len(drawn) // processes.count)]
    process = swap_roles(processes.gather(scorer.at_steps(wanted.flatten(1)).unflatten(1, wanted.shape[1:])))
    return process, weighted_total(own_entry(process), plan.reward_weights).masked_fill(early, 0.0)
