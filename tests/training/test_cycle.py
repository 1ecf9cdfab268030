"""A cycle from a trajectory that is written out here, with no trainer."""

from types import SimpleNamespace

import pytest
import torch

from trl_papo import SamplingConfig
from trl_papo.algorithms import ALGORITHMS
from trl_papo.models import Family, SpecialTokens
from trl_papo.sampling import Trajectory
from trl_papo.training import cycle as cycles
from trl_papo.training.batches import Cycle
from trl_papo.training.plan import CyclePlan
from trl_papo.training.predictions import PredictionScorer
from trl_papo.training.processes import Processes
from trl_papo.training.rewards import Outcomes

MASK, NAN = 99, torch.nan
FINAL = [[1, 2], [3, 4], [5, 6]]
PREDICTED = [[[1, 10], [1, 20]], [[3, 11], [3, 21]], [[5, 12], [5, 22]]]  # by rollout and step
PROCESS_REWARDS = {10: 0, 11: 0, 12: 0.3, 20: 1, 21: 0.1, 22: 0.1}  # by the second token


def build(**frozen):
    """One group of three, with final rewards 1, 0, 0. Their entropies make them draw the steps 0, 1 and 0."""
    first, second = [[1.0, 1.0], [NAN, 0.0]], [[0.0, 0.0], [NAN, 1.0]]
    trajectory = Trajectory(
        prompt_ids=torch.full((3, 1), 7),
        prompt_mask=torch.ones((3, 1), dtype=torch.bool),
        tokens=torch.tensor(FINAL),
        commit_step=torch.tensor([[0, 1]] * 3),
        predictions=torch.tensor(PREDICTED),
        entropy=torch.tensor([first, second, first]),
        steps=torch.tensor([2] * 3),
        max_completion_length=2,
        special=SpecialTokens(MASK, (0,), 0),
        planned_steps=2,
    )
    settings = {"group_size": 3, "num_iterations": 2, "seed": (0,)}
    plan = CyclePlan(reward_weights=torch.ones(1), **settings)
    outcomes, alone, calls = Outcomes(torch.tensor([[1.0], [0], [0]]), torch.ones(3, dtype=torch.bool)), Processes(), []

    def score(rows, sequences):
        calls.append(sequences)
        return torch.tensor([[float(PROCESS_REWARDS[ids[1]])] for ids in sequences])

    scorer = PredictionScorer([{"prompt": "p"}] * 3, trajectory, outcomes, score, None, plan, alone)
    sampler = SimpleNamespace(config=SamplingConfig(diffusion_steps=2), policy=object(), block_length=2)
    sampler.family = Family(None)
    cycle, findings = cycles.build_cycle(ALGORITHMS["papo"](None), sampler, scorer)
    return cycles.with_frozen_policies(cycle, **frozen), findings, calls


def test_a_cycle_gives_the_worked_examples_advantages_on_the_drawn_states():
    cycle, findings, calls = build()
    assert findings.drawn_steps.tolist() == [[0, 0], [1, 1], [0, 0]]
    for update in range(2):
        batch = cycle.micro_batch(update, 3)
        order = batch["completion_ids"][:, 0].argsort()
        assert batch["advantages"][order].tolist() == pytest.approx([0.5667, -0.6333, -0.1333], abs=1e-4)
        assert batch["states"].canvas[order].tolist() == [[MASK, MASK], [3, MASK], [MASK, MASK]]
        assert batch["completion_mask"][order].tolist() == [[1, 1], [0, 1], [1, 1]]
        assert batch["num_items_in_batch"] == 5 and "old_per_token_logps" not in batch
    assert list(map(len, calls)) == [6]
    assert findings.metrics() == pytest.approx({"drawn_step_entropy": 1, "process_reward": 0.4 / 3})


def test_frozen_policies_score_the_states_in_the_order_of_training_and_a_checkpoint_keeps_them():
    cycle, *_ = build(old=lambda states: states.targets * 1.0, reference=lambda states: states.targets * -1.0)
    batch = Cycle.restored(cycle.sampler, None, cycle.tensors(), synthetic=False, per_update=1).micro_batch(2, 2)
    assert batch["old_per_token_logps"].tolist() == (-batch["ref_per_token_logps"]).tolist()
    assert batch["old_per_token_logps"].tolist() == cycle.states.targets[4:].tolist()
