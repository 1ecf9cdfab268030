"""Turns the exact savings off, so that a test can compare with the long way."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import torch

from trl_papo.config import cycle_plan
from trl_papo.models.layers.frame import Tokens


def _whole_plan(*args):
    return replace(cycle_plan(*args), skips_idle_states=False, on_policy_rollouts=0)


def _all_differ(keys):
    return (torch.arange(len(keys)),) * 2


@contextmanager
def without_savings():
    with (
        patch("trl_papo.models.scoring.policy.can_pack", lambda _: False),
        patch("trl_papo.models.scoring.policy.first_of_equal_rows", _all_differ),
        patch("trl_papo.sampling.loop.first_of_equal_rows", _all_differ),
        patch("trl_papo.trainer.cycle_plan", _whole_plan),
        patch.object(Tokens, "of", lambda *_: None),
    ):
        yield


def half_tied(completion_ids, row, **_):
    """The groups of even rows tie."""
    return [number % 2 * (sum(ids) % 7) / 7 for ids, number in zip(completion_ids, row, strict=True)]
