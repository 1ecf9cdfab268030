"""The order of the training rows, such that a resumed run repeats it."""

from collections.abc import Callable, Iterator

import torch
from trl import GRPOConfig
from trl.trainer.utils import RepeatSampler


class EpochRepeatSampler(torch.utils.data.Sampler):
    """TRL's sampler, shuffled by epoch. On its own it starts over when resumed, and repeats the first epoch's order."""

    def __init__(self, repeating: RepeatSampler, args: GRPOConfig, rows_seen: Callable[[], int]) -> None:
        self.repeating, self.rows_seen = repeating, rows_seen
        self.seed = args.seed if args.data_seed is None else args.data_seed

    def __len__(self) -> int:
        return len(self.repeating)

    def __iter__(self) -> Iterator[int]:
        self.repeating.generator = torch.Generator().manual_seed(self.seed + self.rows_seen() // len(self))
        return iter(self.repeating)
