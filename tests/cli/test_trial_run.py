"""`--trial_run` passes a sound run, and each of its invariants fails on a fault that is planted here."""

import math
import re
from dataclasses import replace
from unittest.mock import patch

import pytest
from datasets import Dataset
from peft import peft_model

from tests.tiny import write_checkpoint
from trl_papo.bridge.frozen import FrozenPolicies
from trl_papo.bridge.passes import Passes
from trl_papo.cli.main import main
from trl_papo.jobs.trial.running import typical_first
from trl_papo.models.families.family import Family
from trl_papo.sampling import Trajectory

REWARDS = """
def variety(completions, **_):
    return [sum(map(ord, str(text))) % 17 / 17 for text in completions]

def level(completions, **_):
    return [0.25] * len(completions)
"""


def trial_flags(folder, family="llada", reward="variety"):
    (folder / "rows.txt").write_text("".join(f"secret {'x' * (row % 4)}{row}\n" for row in range(12)))
    (folder / "trial_rewards.py").write_text(REWARDS)
    flags = f"train --trial_run --model_name_or_path {write_checkpoint(family, folder / family)} --use_peft true"
    flags += f" --dataset_name {folder}/rows.txt --reward_funcs {folder}/trial_rewards.py:{reward} --beta 0.04"
    flags += f" --output_dir {folder}/runs/new --per_device_train_batch_size 4 --num_generations 2 --num_iterations 2"
    return f"{flags} --max_completion_length 8 --max_steps 100 --save_steps 10 --validation_size 2".split()


@pytest.fixture
def trial(tmp_path, capsys):
    def run(*more, **choices):
        status = main([*trial_flags(tmp_path, **choices), "--use_cpu", "--bf16", "false", *more])
        said = capsys.readouterr()
        assert not (tmp_path / "runs" / "new" / ".trial").exists()
        return status, said.out + said.err

    return run


def test_a_sound_run_passes_and_leaves_nothing(trial, tmp_path):
    status, said = trial("--eval_strategy", "steps", "--eval_steps", "50")
    assert status == 0 and len(re.findall(r"^  ok ", said, re.M)) == 6, said
    assert "2 of 2 groups had any advantage" in said and re.search(r"100 updates will take about [\d.]+ hours", said)
    assert all(re.search(rf"^  {phase} +\d", said, re.M) for phase in ("rollout", "update", "save", "evaluation"))
    shared = said[said.index("Invariants") :]
    assert "trl 1." in shared and "secret" not in shared and str(tmp_path) not in shared
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(("count", "lengths"), [(1, {50}), (4, {12, 37, 62, 87})])
def test_the_first_prompts_are_spread_over_the_lengths(count, lengths):
    found = list(map(len, typical_first(Dataset.from_dict({"prompt": ["x" * n for n in range(100)]}), count)["prompt"]))
    assert set(found[:count]) == lengths and sorted(found) == list(range(100))


def test_tied_rewards_are_named_and_the_gradient_is_still_checked(trial, tmp_path):
    (tmp_path / "runs" / "new").mkdir(parents=True)
    (own := tmp_path / "runs" / "new" / "notes.txt").write_text("mine")
    status, said = trial("--beta", "0", reward="level")
    assert status == 0 and "0 of 2 groups" in said and said.count("   0.250  ") == 4, said
    assert re.search(r"ok +the gradient", said) and re.search(r"not checked +the first KL", said)
    assert list(own.parent.iterdir()) == [own]


def test_all_weights_load_again_where_sharding_is_asked_for_without_zero3(trial):
    status, said = trial("--use_peft", "false", "--ds3_gather_for_generation", "false")
    assert status == 0 and "no effect without ZeRO-3" in said and re.search("ok +what was saved", said), said


def changed(owner, name, change):
    original = getattr(owner, name)
    return patch.object(owner, name, lambda *args, **kwargs: change(original(*args, **kwargs)))


def hotter_in_training():
    forward = Passes.forward

    def hotter(self, batch, *rest):
        return forward(self, batch | {"policy": replace(batch["policy"], temperature=1.2)}, *rest)

    return patch.object(Passes, "forward", hotter)


def a_step_early():
    state = Trajectory.state
    return patch.object(Trajectory, "state", lambda self, rows, steps: state(self, rows, steps - 1))


FAULTS = {
    "the first ratio is 1": hotter_in_training,
    "the first KL is 0": lambda: changed(
        FrozenPolicies, "score", lambda cycle: replace(cycle, reference_log_probs=cycle.reference_log_probs.roll(1, 0))
    ),
    "the sampler and the replay agree": a_step_early,
    "a padded batch agrees with one row": lambda: patch.object(Family, "visible", lambda *_: None),
    "the gradient is finite and not zero": lambda: changed(Passes, "trl_loss", lambda loss: loss * 0),
    "what was saved loads again": lambda: changed(
        peft_model, "get_peft_model_state_dict", lambda saved: {name: each / 2 for name, each in saved.items()}
    ),
}


@pytest.mark.parametrize("claim", FAULTS)
def test_each_invariant_fails_on_its_fault(trial, claim):
    with FAULTS[claim]():
        status, said = trial()
    assert status == 2 and re.search(f"FAILED +{claim}", said) and f"that {claim}" in said, said


def test_a_gradient_that_is_not_finite_is_a_verdict(trial):
    with changed(Passes, "trl_loss", lambda loss: loss * math.nan):
        status, said = trial()
    assert status == 2 and re.search("FAILED +the gradient is finite and not zero +nan", said), said
