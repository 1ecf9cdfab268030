"""Scores what a cycle's rollouts predicted on their way, each distinct text once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from trl_papo.algorithms.advantages import weighted_total
from trl_papo.data.record import Row
from trl_papo.sampling import Trajectory
from trl_papo.training.plan import CyclePlan
from trl_papo.training.processes import Processes
from trl_papo.training.rewards import Outcomes

Score = Callable[[list[Row], list[list[int]]], Tensor]  # of n data rows, each with a sequence of ids
Finish = Callable[[Trajectory, Tensor, Tensor, int | None], Tensor]  # `Sampler.finish`


@dataclass(frozen=True)
class PredictionScorer:
    """For this process's rollouts. Processes may score different numbers of texts, and still fail together."""

    rows: Sequence[Row]
    trajectory: Trajectory
    outcomes: Outcomes
    rewards: Score  # (n, rewards), with NaN for those that score outcomes only
    finish: Finish
    plan: CyclePlan
    processes: Processes
    accuracy: Score | None = None  # (n,), where a task says what is right. Otherwise the total reward stands in

    def at_steps(self, steps: Tensor) -> Tensor:
        """R(x̂₀) at (rows, n) steps: (rows, n, rewards). NaN where a step is -1."""
        scores = torch.full((*steps.shape, len(self.plan.reward_weights)), torch.nan)
        with self.processes.failing_together():
            if (asked := steps >= 0).any():
                span, device = int(steps.max()) + 1, self.trajectory.tokens.device
                pairs, place = (torch.arange(len(steps))[:, None] * span + steps)[asked].unique(return_inverse=True)
                rows, at = (pairs // span).to(device), (pairs % span).to(device)
                if self.plan.lookahead_steps == 1:
                    predictions = self.trajectory.prediction(rows, at)
                else:
                    predictions = self._finished(rows, at, self.plan.lookahead_steps)
                scores[asked] = self._score_once(rows.tolist(), self.trajectory.cut(predictions))[place]
        return scores

    def finished_accuracy(self, rows: Tensor, steps: Tensor) -> Tensor:
        accuracy = torch.zeros(0)
        with self.processes.failing_together():
            if len(rows):
                accuracy = self._accuracy(rows.tolist(), self.trajectory.cut(self._finished(rows, steps, None)))
        return accuracy.to(rows.device)

    def group_accuracy(self) -> Tensor:
        with self.processes.failing_together():
            own = self._accuracy(list(range(len(self.rows))), self.trajectory.completion_ids)
        means = self.processes.gather(own).view(-1, self.plan.group_size).nanmean(dim=1)
        device = self.trajectory.tokens.device
        return means.repeat_interleave(self.plan.group_size)[self.processes.own(len(self.rows))].to(device)

    def _finished(self, rows: Tensor, steps: Tensor, passes: int | None) -> Tensor:
        """In batches no larger than the rollouts' own."""
        parts = zip(rows.split(len(self.rows)), steps.split(len(self.rows)), strict=True)
        return torch.cat([self.finish(self.trajectory, *part, passes) for part in parts])

    def _accuracy(self, rows: list[int], sequences: list[list[int]]) -> Tensor:
        if self.accuracy is not None:
            return self.accuracy([self.rows[row] for row in rows], sequences)
        return weighted_total(self._score_once(rows, sequences), self.plan.reward_weights)

    def _score_once(self, rows: list[int], sequences: list[list[int]]) -> Tensor:
        """Scores each distinct pair of a data row and a sequence once, and a final completion not again."""
        own = self.processes.own(len(self.rows))

        def key(row: int, ids: list[int]) -> tuple[int, ...]:
            return ((own.start + row) // self.plan.group_size, *ids)

        known = self.outcomes.as_predictions()[own]
        places = {key(row, ids): row for row, ids in enumerate(self.trajectory.completion_ids)}
        new_ids: list[list[int]] = []
        new_rows, order = [], []
        for row, ids in zip(rows, sequences, strict=True):
            place = places.setdefault(key(row, ids), len(known) + len(new_ids))
            if place == len(known) + len(new_ids):
                new_rows.append(self.rows[row])
                new_ids.append(ids)
            order.append(place)
        return torch.cat([known, self.rewards(new_rows, new_ids).cpu()])[order]
