"""Randomness that depends only on the seed and on where the run is, so that a resumed run repeats it."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import torch


def seeded_generator(*key: object, device: torch.device | str = "cpu") -> torch.Generator:
    digest = hashlib.sha256(repr(key).encode()).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest[:7], "little"))


class EpochRepeatSampler(torch.utils.data.Sampler):
    """TRL's sampler, shuffled by epoch. On its own it starts over when resumed, and repeats the first epoch's order."""

    def __init__(self, repeating: Any, args: Any, rows_seen: Callable[[], int]) -> None:
        self.repeating, self.rows_seen = repeating, rows_seen
        self.seed = args.seed if args.data_seed is None else args.data_seed

    def __len__(self) -> int:
        return len(self.repeating)

    def __iter__(self) -> Iterator[int]:
        self.repeating.generator = torch.Generator().manual_seed(self.seed + self.rows_seen() // len(self))
        return iter(self.repeating)
