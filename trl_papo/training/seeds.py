"""Randomness that depends only on the seed and on where the run is, so that a resumed run repeats it."""

import hashlib

import torch


def seeded_generator(*key: object, device: torch.device | str = "cpu") -> torch.Generator:
    digest = hashlib.sha256(repr(key).encode()).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest[:7], "little"))
