"""A run that stops and goes on equals an unbroken one. The runs are in `tests/distributed/interruptions.py`."""

import json
import shutil
from pathlib import Path

import pytest

from tests.distributed.interruptions import CASES, finished, trainer_for
from tests.distributed.outcomes import runs_of
from tests.distributed.updates import whole_weights
from tests.tiny import largest_difference
from trl_papo import load_model
from trl_papo.errors import PapoError
from trl_papo.runs.checkpoints import MANIFEST, last_complete_checkpoint
from trl_papo.runs.folder import RunFolder


def unbroken_run(outcomes, mode="one"):
    """The result and the folder of a run with a checkpoint at each of its seven updates."""
    return outcomes(mode, "resume/lora")[0]["unbroken"], outcomes.folder / mode / "resume/lora/unbroken"


@pytest.fixture
def old_run(outcomes, tmp_path):
    return Path(shutil.copytree(unbroken_run(outcomes)[1], tmp_path / "run"))


@runs_of(*(f"resume/{name}" for name in CASES))
def test_a_resumed_run_equals_the_unbroken_one(outcomes, mode, case):
    for results in outcomes(mode, case):
        unbroken = results.pop("unbroken")
        for step, resumed in results.items():
            assert resumed["step"] == unbroken["step"], step
            assert resumed["rewards"] == unbroken["rewards"], step
            assert largest_difference(resumed["weights"], unbroken["weights"]) < 1e-6, step


@runs_of("sigterm")
def test_sigterm_on_any_process_saves_after_the_update_in_hand(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert (result["status"], result["checkpoints"], result["step"]) == (143, [3], 7)
        if mode in ("one", "zero2"):
            assert largest_difference(result["weights"], unbroken_run(outcomes, mode)[0]["weights"]) < 1e-6


@runs_of("best_model")
def test_the_best_checkpoint_survives_the_limit_and_a_restart_and_is_loaded(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert list(RunFolder(result["folder"]).checkpoints) == [2, 5]
        assert result["best"] == result["folder"] / "checkpoint-2"
        assert largest_difference(result["weights"], whole_weights(load_model(str(result["best"])))) == 0


@runs_of("lower_learning_rate")
def test_a_changed_learning_rate_applies_after_resuming(outcomes, mode, case):
    result = outcomes(mode, case)[0]
    expected = {name: start + (result["full"][name] - start) / 10 for name, start in result["start"].items()}
    assert largest_difference(result["start"], result["full"]) > 1e-3
    assert largest_difference(result["lower"], expected) < 1e-6


def test_half_written_checkpoints_are_passed_over(outcomes, old_run):
    (old_run / "checkpoint-7" / MANIFEST).unlink()
    (old_run / "checkpoint-6/optimizer.pt").write_bytes(b"cut short")
    (old_run / "checkpoint-5/papo_cycle_0.safetensors").unlink()
    (old_run / ".saving/checkpoint-5").mkdir(parents=True)
    with pytest.warns(UserWarning) as caught:
        resumed = finished(trainer_for(outcomes.models, old_run), True)
    assert sum("Passing over it" in str(warning.message) for warning in caught) == 3
    assert largest_difference(resumed["weights"], unbroken_run(outcomes)[0]["weights"]) < 1e-6
    assert last_complete_checkpoint(old_run) == str(old_run / "checkpoint-7")


@pytest.mark.filterwarnings("ignore:.*Passing over it")
def test_a_run_with_only_broken_checkpoints_does_not_start_afresh(old_run):
    for manifest in old_run.glob(f"*/{MANIFEST}"):
        manifest.write_text("[")
    with pytest.raises(PapoError, match="None of the 7 checkpoints"):
        last_complete_checkpoint(old_run)


def test_a_newer_format_is_refused_and_not_passed_over(old_run):
    (old_run / "checkpoint-7" / MANIFEST).write_text(json.dumps({"format_version": 3}))
    with pytest.raises(PapoError, match="newer trl-papo"):
        last_complete_checkpoint(old_run)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"per_device_train_batch_size": 2}, "per_device_train_batch_size=4, and this run has 2"),
        ({"num_iterations": 3}, "num_iterations=2, and this run has 3"),
        ({"rows": 6}, "training_prompts="),
        ({"lora": False}, "use_peft=True, and this run has False"),
    ],
)
def test_a_changed_layout_is_refused_with_the_reason(outcomes, old_run, change, reason):
    with pytest.raises(PapoError, match=reason):
        trainer_for(outcomes.models, old_run, **change).train(True)
    assert len(RunFolder(old_run).checkpoints) == 7


def test_a_changed_process_count_is_refused_with_the_reason(outcomes, tmp_path):
    with pytest.raises(PapoError, match="num_processes=2, and this run has 1"):
        trainer_for(outcomes.models, tmp_path).train(str(unbroken_run(outcomes, "zero2")[1] / "checkpoint-1"))


def test_a_fresh_run_sets_an_older_runs_checkpoints_aside(outcomes, old_run):
    with pytest.warns(UserWarning, match="held an earlier run.*earlier-1"):
        trainer_for(outcomes.models, old_run, max_steps=1, save_total_limit=1).train()
    assert list(RunFolder(old_run).checkpoints) == [1]
    assert last_complete_checkpoint(old_run / "earlier-1") == str(old_run / "earlier-1/checkpoint-7")


def test_going_back_to_an_earlier_checkpoint_sets_the_later_ones_aside(outcomes, old_run):
    with pytest.warns(UserWarning, match="held updates after checkpoint-2"):
        trainer_for(outcomes.models, old_run, max_steps=3).train(str(old_run / "checkpoint-2"))
    assert list(RunFolder(old_run).checkpoints) == [1, 2, 3]
    assert list(RunFolder(old_run / "earlier-1").checkpoints) == [3, 4, 5, 6, 7]


def test_what_we_add_to_a_checkpoint_is_json_and_safetensors(outcomes):
    folder = unbroken_run(outcomes, "zero2")[1] / "checkpoint-1"
    ours = {path.name for path in folder.glob("papo_*")}
    assert ours == {MANIFEST, "papo_adapter.json", "papo_model.json", *(f"papo_cycle_{n}.safetensors" for n in (0, 1))}
    assert json.loads((folder / MANIFEST).read_text())["format_version"] == 1
