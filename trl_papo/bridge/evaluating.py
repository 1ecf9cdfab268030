"""Evaluation whose rewards are exact for any data set, batch size and number of processes.

TRL cuts groups at a batch's edge, repeats rows to fill the last batch, averages the batches' means whatever their
sizes, and logs every data set's rewards under one name.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean

import torch
from datasets import Dataset
from torch import Tensor
from transformers.trainer_utils import EvalLoopOutput
from trl.trainer.utils import nanstd

from trl_papo.algorithms.advantages import weighted_total
from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.training.processes import Processes


class GroupLoader:
    """This process's share of batches of whole groups. Only the last is filled up, by repeating its last row."""

    def __init__(self, rows: list[Row], group_size: int, batch_size: int, processes: Processes) -> None:
        unit = processes.count // math.gcd(
            processes.count, group_size
        )  # the fewest prompts that the processes can share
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


def _reward_metrics(rewards: Tensor, weights: Tensor, names: Sequence[str]) -> dict[str, float]:
    totals = weighted_total(rewards, weights)
    metrics = {"reward": totals.nanmean(), "reward_std": nanstd(totals)}
    for name, values in zip(names, rewards.T, strict=True):
        metrics |= {f"rewards/{name}/mean": values.nanmean(), f"rewards/{name}/std": nanstd(values)}
    return {key: float(value) for key, value in metrics.items()}


class ExactEvaluation(RunTrainer):
    _evaluated: list[Tensor]  # each batch's (all rows, rewards), in the evaluation in hand
    _check_prompts: Callable[[Dataset, str], object]

    def get_eval_dataloader(self, eval_dataset: str | Dataset | None = None) -> GroupLoader:
        dataset = self.eval_dataset if eval_dataset is None else eval_dataset
        if dataset is None:
            raise PapoError("There is no eval_dataset; pass one to the trainer or to evaluate().")
        dataset = self.eval_dataset[dataset] if isinstance(dataset, str) else dataset
        self._check_prompts(dataset, "eval_dataset")
        return GroupLoader(
            list(dataset), self.num_generations_eval, self.args.per_device_eval_batch_size, self._processes
        )

    def get_test_dataloader(self, test_dataset: Dataset) -> GroupLoader:
        return self.get_eval_dataloader(test_dataset)

    def evaluation_loop(
        self, dataloader: GroupLoader, *args: object, metric_key_prefix: str = "eval", **kwargs: object
    ) -> EvalLoopOutput:
        self._evaluated = []
        self._metrics["eval"].clear()
        output = super().evaluation_loop(dataloader, *args, metric_key_prefix=metric_key_prefix, **kwargs)
        metrics: dict[str, float] = {}
        for key, values in self._metrics["eval"].items():
            sizes = dataloader.sizes if len(values) == len(dataloader.sizes) else [1] * len(values)
            if known := [pair for pair in zip(values, sizes, strict=True) if not math.isnan(pair[0])]:
                metrics[key] = fmean(*zip(*known, strict=True))
        self._metrics["eval"].clear()
        rewards = torch.cat([batch[:size] for batch, size in zip(self._evaluated, dataloader.sizes, strict=True)])
        metrics |= _reward_metrics(rewards, self.reward_weights, self.reward_func_names)
        named = {f"{metric_key_prefix}_{key}": None if math.isnan(value) else value for key, value in metrics.items()}
        return output._replace(metrics=output.metrics | named, num_samples=len(dataloader.rows))

    def evaluate(
        self,
        eval_dataset: Dataset | dict[str, Dataset] | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> dict[str, float]:
        """With several data sets, each has its own keys, and `eval_reward` is the mean of their rewards."""
        metrics = super().evaluate(eval_dataset, ignore_keys, metric_key_prefix)
        if isinstance(sets := self.eval_dataset if eval_dataset is None else eval_dataset, dict):
            rewards = [each for name in sets if (each := metrics[f"{metric_key_prefix}_{name}_reward"]) is not None]
            self.log(overall := {f"{metric_key_prefix}_reward": fmean(rewards or [math.nan])})
            metrics |= overall
        return metrics
