"""One rollout cycle: trajectory → drawn steps → rewards → advantages → the states that μ updates train on."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.algorithms import ALGORITHMS, Rollouts
from trl_papo.algorithms.advantages import own_entry, step_advantages, step_rewards, weighted_total
from trl_papo.algorithms.selection import Progress, draw_per_group, draw_per_rollout, step_entropies
from trl_papo.config import process_weight
from trl_papo.models.policy import States
from trl_papo.training.order import seeded_generator
from trl_papo.training.processes import failing_together


@dataclass(frozen=True)
class Cycle:
    """A process's states in the order in which they are trained on: every rollout once, μ times over."""

    states: States
    advantages: Tensor  # (states,)
    scored_tokens: Tensor  # (states,): the size of M over all processes, in that state's iteration
    old_log_probs: Tensor | None  # (states, canvas)
    reference_log_probs: Tensor | None

    def micro_batch(self, index: int, size: int) -> dict[str, Any]:
        """Under the keys that TRL's loss reads. Its completion mask is M."""
        part = slice(index * size, (index + 1) * size)
        states = self.states.rows(part)
        frozen = {"old_per_token_logps": self.old_log_probs, "ref_per_token_logps": self.reference_log_probs}
        return {
            "states": states,
            "prompt_ids": states.prompt_ids,
            "prompt_mask": states.prompt_mask.long(),
            "completion_ids": states.targets,
            "completion_mask": states.scored.long(),
            "advantages": self.advantages[part],
            "num_items_in_batch": self.scored_tokens[part.start],
            **{key: values[part] for key, values in frozen.items() if values is not None},
        }


def needs_old_log_probs(args: Any) -> bool:
    """Not when a whole cycle falls within one update, for then the old policy is the current one."""
    return args.gradient_accumulation_steps % (args.steps_per_generation * args.num_iterations) != 0


class CycleBuilder:
    """Works from the trajectory and outcome rewards that the trainer has just made.

    Steps are drawn, and advantages computed, for the whole batch on every process alike, so a group may span processes.
    The number of collective calls depends on the config alone.
    """

    def __init__(self, trainer: Any, rows: list[dict[str, Any]], kept: Tensor, training: bool, seed: tuple) -> None:
        self.trainer, self.args, self.accelerator = trainer, trainer.args, trainer.accelerator
        self.rows, self.kept, self.training, self.seed = rows, kept, training, seed
        self.trajectory, self.sampler = trainer._trajectory, trainer._sampler
        self.outcomes = trainer._outcomes.cpu()  # (all rows, rewards)
        self.weights = trainer.reward_weights
        self.algorithm = ALGORITHMS[self.args.algorithm](self.args)
        self.iterations = self.args.num_iterations if training else 1
        self.group_size = trainer.num_generations if training else trainer.num_generations_eval
        first = self.accelerator.process_index * len(rows)
        self.own = slice(first, first + len(rows))
        self.device = self.trajectory.tokens.device
        self.metrics: dict[str, float] = {}
        self.drawn_steps: Tensor | None = None  # (all rows, μ)
        self.process_rewards: Tensor | None = None  # (all rows, μ)

    def build(self) -> Cycle:
        trajectory = self.trajectory
        trained = trajectory.completion_mask
        if self.args.include_padding_tokens:
            trained = trajectory.in_canvas.expand_as(trained)
        self.progress = self._gather_progress(trained)
        rewards = self._group_rewards()
        advantages = step_advantages(
            rewards, self.weights, self.args.scale_rewards, self.args.multi_objective_aggregation
        )
        self.any_advantage = bool(advantages.any())
        rollouts = Rollouts(
            trajectory=trajectory,
            trained=trained & self.kept[:, None],
            iterations=self.iterations,
            diffusion_steps=self.sampler.config.diffusion_steps,
            drawn_steps=None if self.drawn_steps is None else self.drawn_steps[self.own].to(self.device),
            generators=[seeded_generator(*self.seed, "row", row) for row in range(self.own.start, self.own.stop)],
            finished_accuracy=self._finished_accuracy,
            group_accuracy=self._group_accuracy,
        )
        self.advantages = self.algorithm.advantages(rollouts, advantages[self.own].to(self.device))
        return self._arrange(self.algorithm.states(rollouts))

    def _gather(self, tensor: Tensor) -> Tensor:
        return self.accelerator.gather(tensor.to(self.device).contiguous()).cpu()

    def _gather_progress(self, trained: Tensor) -> Progress:
        trajectory = self.trajectory
        steps = self._gather(trajectory.steps)
        missing = int(steps.max()) + 1 - trajectory.entropy.shape[1]
        entropies = pad(step_entropies(trajectory.entropy, trained), (0, missing), value=torch.nan)
        committed = trajectory.committed_before
        committed = torch.cat([committed, committed[:, -1:].expand(-1, missing - 1)], dim=1)
        return Progress(self._gather(entropies), self._gather(committed), steps, self.group_size)

    def _group_rewards(self) -> Tensor:
        """R(j, s) for every rollout j of the group, at each step s that a rollout drew: (all rows, μ, G, rewards)."""
        size, weight = self.group_size, process_weight(self.args)
        outcomes = self.outcomes.view(-1, 1, size, self.outcomes.shape[1]).repeat_interleave(size, dim=0)
        outcomes = outcomes.expand(-1, self.iterations, -1, -1)
        if not (weight or self.algorithm.replays):
            return outcomes
        draw = draw_per_group if self.args.step_sampling == "per_group" else draw_per_rollout
        alpha = self.args.entropy_alpha if self.algorithm.replays else 0.0
        self.drawn_steps, peer_steps = draw(
            self.progress, alpha, self.iterations, seeded_generator(*self.seed, "steps")
        )
        self.metrics["drawn_step_entropy"] = float(self.progress.entropies.gather(1, self.drawn_steps).nanmean())
        if not weight:
            return outcomes

        def swap_roles(tensor: Tensor) -> Tensor:
            """From "row i's draws, by peer" to "row j as a peer, by drawer", or back."""
            return tensor.unflatten(0, (-1, size)).transpose(1, 3).flatten(0, 1)

        # Under `per_group` a rollout that has ended stands at its last step, so the group's step is the largest.
        at = peer_steps.amax(dim=2) if draw is draw_per_group else self.drawn_steps
        early = (at < self.args.process_reward_start_step)[..., None]
        wanted = swap_roles(peer_steps.masked_fill(early, -1))[self.own]
        with self.trainer._timer.of("rewards"), failing_together(self.accelerator):
            scores = self._score_steps(wanted.flatten(1)).unflatten(1, wanted.shape[1:])
        process = swap_roles(self._gather(scores))
        self.process_rewards = weighted_total(own_entry(process), self.weights).masked_fill(early[..., 0], 0.0)
        self.metrics["process_reward"] = float(self.process_rewards.nanmean())
        return step_rewards(outcomes, process, weight)

    def _score_steps(self, steps: Tensor) -> Tensor:
        """R(x̂₀) of this process's rollouts at (rows, n) steps: (rows, n, rewards). NaN where a step is -1."""
        scores = torch.full((*steps.shape, len(self.weights)), torch.nan)
        if not (asked := steps >= 0).any():
            return scores
        span = int(steps.max()) + 1
        pairs, place = (torch.arange(len(steps))[:, None] * span + steps)[asked].unique(return_inverse=True)
        rows, at = (pairs // span).to(self.device), (pairs % span).to(self.device)
        if self.args.lookahead_steps == 1:
            predictions = self.trajectory.prediction(rows, at)
        else:
            predictions = self._finish(rows, at, self.args.lookahead_steps)
        scores[asked] = self._score_once(rows.tolist(), self.trajectory.cut(predictions))[place]
        return scores

    def _score_once(self, rows: list[int], sequences: list[list[int]]) -> Tensor:
        """Scores each distinct pair of a data row and a sequence once, and a final completion not again."""

        def key(row: int, ids: list[int]) -> tuple[int, ...]:
            return ((self.own.start + row) // self.group_size, *ids)

        scorer = self.trainer._scorer
        known = torch.full((len(self.rows), len(self.weights)), torch.nan)
        known[:, scorer.for_predictions] = self.outcomes[self.own][:, scorer.for_predictions]
        places = {key(row, ids): row for row, ids in enumerate(self.trajectory.completion_ids)}
        new_ids: list[list[int]] = []
        new_rows, order = [], []
        for row, ids in zip(rows, sequences, strict=True):
            place = places.setdefault(key(row, ids), len(known) + len(new_ids))
            if place == len(known) + len(new_ids):
                new_rows.append(self.rows[row])
                new_ids.append(ids)
            order.append(place)
        return torch.cat([known, scorer.predictions(new_rows, new_ids).cpu()])[order]

    def _finish(self, rows: Tensor, steps: Tensor, passes: int | None) -> Tensor:
        """In batches no larger than the rollouts' own."""
        parts = zip(rows.split(len(self.rows)), steps.split(len(self.rows)), strict=True)
        with self.trainer._timer.of("rollout"), self.accelerator.autocast():
            return torch.cat([self.sampler.finish(self.trajectory, *part, passes) for part in parts])

    def _accuracy(self, rows: list[int], sequences: list[list[int]]) -> Tensor:
        graded = self.trainer._accuracy([self.rows[row] for row in rows], sequences)
        return weighted_total(self._score_once(rows, sequences), self.weights) if graded is None else graded

    def _finished_accuracy(self, rows: Tensor, steps: Tensor) -> Tensor:
        accuracy = torch.zeros(0)
        with self.trainer._timer.of("rewards"), failing_together(self.accelerator):
            if len(rows):
                accuracy = self._accuracy(rows.tolist(), self.trajectory.cut(self._finish(rows, steps, None)))
        return accuracy.to(self.device)

    def _group_accuracy(self) -> Tensor:
        with self.trainer._timer.of("rewards"), failing_together(self.accelerator):
            own = self._accuracy(list(range(len(self.rows))), self.trajectory.completion_ids)
        means = self._gather(own).view(-1, self.group_size).nanmean(dim=1)
        return means.repeat_interleave(self.group_size)[self.own].to(self.device)

    def _arrange(self, states: States) -> Cycle:
        count, iterations = len(self.rows), self.iterations
        shuffled = torch.randperm(count, generator=seeded_generator(*self.seed, "order", self.own.start))
        order = (shuffled * iterations + torch.arange(iterations)[:, None]).flatten().to(self.device)
        states = states.rows(order)
        if multiple := self.trainer.pad_to_multiple_of:  # the canvas is never padded: that would change the state
            extra = (-(states.prompt_ids.shape[1] + states.canvas.shape[1]) % multiple, 0)
            prompt_ids = pad(states.prompt_ids, extra, value=self.trajectory.special.pad)
            states = replace(states, prompt_ids=prompt_ids, prompt_mask=pad(states.prompt_mask, extra))
        scored = self._gather(states.scored.view(1, iterations, -1).sum(dim=2)).sum(dim=0)
        size = self.args.per_device_train_batch_size if self.training else self.args.per_device_eval_batch_size

        def frozen(reference: bool) -> Tensor:
            with self.trainer._frozen_policy(reference) as policy:
                return policy.frozen_log_probs(states, size)

        return Cycle(
            states=states,
            advantages=self.advantages.flatten()[order],
            scored_tokens=scored.repeat_interleave(count).to(self.device),
            old_log_probs=frozen(reference=False) if self.training and needs_old_log_probs(self.args) else None,
            reference_log_probs=frozen(reference=True) if self.args.beta else None,
        )
