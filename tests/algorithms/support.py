"""Rollouts that are written out, with no model."""

from dataclasses import fields
from types import SimpleNamespace

import torch

from trl_papo import PAPOConfig
from trl_papo.algorithms import ALGORITHMS, Rollouts
from trl_papo.models import SpecialTokens
from trl_papo.sampling import Trajectory
from trl_papo.training.seeds import seeded_generator

END, WORD, MASK = 0, 1, 2


def algorithm(name, **settings):
    return ALGORITHMS[name](SimpleNamespace(**{item.name: item.default for item in fields(PAPOConfig)} | settings))


def rollouts_of(lengths, commit_step, per_update, entropies=None, trained=None, updates=1, prompt=12, **given):
    """Each rollout has `lengths` words, and then end of text. `entropies` are those of the tokens as committed."""
    commit_step, rows = torch.as_tensor(commit_step), len(lengths)
    words = torch.arange(commit_step.shape[1]) < torch.as_tensor(lengths)[:, None]
    steps = commit_step.amax(dim=1) + 1
    entropy = torch.ones(commit_step.shape) if entropies is None else torch.as_tensor(entropies)
    entropy = entropy[:, None].expand(-1, int(steps.max()), -1)
    trajectory = Trajectory(
        prompt_ids=torch.full((rows, prompt), WORD),
        prompt_mask=torch.ones((rows, prompt), dtype=torch.bool),
        tokens=torch.where(words, WORD, END),
        commit_step=commit_step,
        predictions=torch.zeros(entropy.shape),
        entropy=entropy.masked_fill(commit_step[:, None] < torch.arange(entropy.shape[1])[:, None], torch.nan),
        steps=steps,
        max_completion_length=commit_step.shape[1],
        special=SpecialTokens(MASK, (END,), END),
        planned_steps=int(steps.max()),
    )
    return Rollouts(
        trajectory=trajectory,
        trained=words if trained is None else trained.expand_as(words),
        iterations=updates * per_update,
        diffusion_steps=int(steps.max()),
        drawn_steps=None,
        generators=[seeded_generator(row) for row in range(rows)],
        finished_accuracy=None,
        **{
            "group_accuracy": None,
            "group_size": rows,
            "group_generator": lambda group: seeded_generator("group", group),
        }
        | given,
        per_update=per_update,
    )
