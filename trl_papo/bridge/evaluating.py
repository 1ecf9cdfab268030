"""Evaluation whose rewards are exact for any data set, batch size and number of processes.

TRL cuts groups at a batch's edge, repeats rows to fill the last batch, averages the batches' means whatever their
sizes, and logs every data set's rewards under one name.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

import torch
from torch import Tensor
from trl.trainer.utils import nanstd

from trl_papo.algorithms.advantages import weighted_total
from trl_papo.data.record import Row
from trl_papo.training.processes import Processes


class GroupLoader:
    """This process's share of batches of whole groups. Only the last is filled up, by repeating its last row."""

    def __init__(self, rows: list[Row], group_size: int, batch_size: int, processes: Processes) -> None:
        unit = processes.count // math.gcd(processes.count, group_size)  # the fewest prompts that can be shared out
        size = max(1, batch_size * processes.count // group_size // unit) * unit
        self.rows, self.sizes, self.dataset = rows, [], []
        for start in range(0, len(rows), size):
            prompts = rows[start : start + size]
            self.sizes.append(len(prompts) * group_size)
            whole = [row for row in prompts + prompts[-1:] * (-len(prompts) % unit) for _ in range(group_size)]
            self.dataset.append(whole[processes.own(len(whole) // processes.count)])

    def __iter__(self) -> Iterator[list[Row]]:
        return iter(self.dataset)

    def __len__(self) -> int:
        return len(self.dataset)


def exact_metrics(
    sizes: list[int], logged: dict[str, list[float]], batches: list[Tensor], weights: Tensor, names: Sequence[str]
) -> dict[str, float | None]:
    """Sum up an evaluation so that every row counts once.

    Args:
        sizes: The number of real rows in each batch.
        logged: What TRL has logged of each batch, by name.
        batches: Each batch's rewards, of shape (all rows, rewards), with the rows that fill it up.
        weights: The rewards' weights.
        names: The rewards' names.
    """
    metrics: dict[str, float] = {}
    for key, values in logged.items():
        counts = sizes if len(values) == len(sizes) else [1] * len(values)
        if known := [pair for pair in zip(values, counts, strict=True) if not math.isnan(pair[0])]:
            metrics[key] = fmean(*zip(*known, strict=True))
    rewards = torch.cat([batch[:size] for batch, size in zip(batches, sizes, strict=True)])
    totals = weighted_total(rewards, weights)
    metrics |= {"reward": float(totals.nanmean()), "reward_std": float(nanstd(totals))}
    for name, own in zip(names, rewards.T, strict=True):
        metrics |= {f"rewards/{name}/mean": float(own.nanmean()), f"rewards/{name}/std": float(nanstd(own))}
    return {key: None if math.isnan(value) else value for key, value in metrics.items()}


def mean_reward(metrics: dict[str, float], prefix: str, sets: Sequence[str]) -> dict[str, float]:
    """Return the mean of several data sets' rewards, under the key that one set's would have."""
    rewards = [each for name in sets if (each := metrics[f"{prefix}_{name}_reward"]) is not None]
    return {f"{prefix}_reward": fmean(rewards or [math.nan])}
