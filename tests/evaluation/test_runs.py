import json
import shutil

import pytest

from tests.evaluation.support import forbid_loading, run, write_adapter, write_digit_model, write_questions
from trl_papo.cli.main import main
from trl_papo.evaluation.recall import Recalled
from trl_papo.evaluation.splits import Splits
from trl_papo.report.runs import read_runs
from trl_papo.runs.memory import RunMemory
from trl_papo.tasks import TaskOptions, get_task


@pytest.fixture
def on_run(settings, checkpoints, tmp_path):
    """Checkpoint N answers with N's first digit. Validation favours 2 at length 2 and 1 at length 3; the test, 3."""
    for step in (10, 20, 300):
        write_digit_model(checkpoints["bert"], int(str(step)[0]), tmp_path / f"run/checkpoint-{step}")
    write_questions(settings["dataset_name"], [33, 33, 333, 22])
    validation = write_questions(tmp_path / "validation.jsonl", [22, 22, 11, 111, 44, 44, 44], word="v")
    del settings["output_dir"]
    return settings | {"model_name_or_path": "run", "validation_dataset_name": validation, "lengths": [2, 3]}


def reported(folder, split="test"):
    (found,) = read_runs([folder])
    return [(e.model, e.step, e.length, e.verified.mean) for e in found.evaluations if e.split == split]


def test_the_checkpoint_is_chosen_on_validation_and_only_it_sees_the_test(on_run, tmp_path):
    assert run("eval", **on_run) == 0
    assert reported(tmp_path / "run") == [("checkpoint-20", 20, 2, 0.25), ("checkpoint-10", 10, 3, 0)]
    assert len(reported(tmp_path / "run", "validation")) == 6
    tested = sorted(path.name for path in (tmp_path / "run/eval/gsm8k").glob("*test*"))
    assert tested == ["checkpoint-10-test-3.jsonl", "checkpoint-20-test-2.jsonl"]
    assert main(["report", "run", "--output", "report.html"]) == 0


def test_a_better_final_model_replaces_the_earlier_test_result(on_run, checkpoints, tmp_path):
    assert run("eval", **on_run) == 0
    write_digit_model(checkpoints["bert"], 4, tmp_path / "run")
    (tmp_path / "run/trainer_state.json").write_text(json.dumps({"global_step": 305, "log_history": []}))
    assert run("eval", **on_run) == 0
    assert reported(tmp_path / "run") == [("final", 305, 2, 0), ("checkpoint-10", 10, 3, 0)]


@pytest.mark.parametrize(("name", "message"), [("null", "Set validation_dataset_name"), ("test.jsonl", "also a test")])
def test_the_test_file_never_chooses_the_checkpoint(on_run, name, message, monkeypatch, capsys):
    forbid_loading(monkeypatch)
    assert run("eval", **on_run | {"validation_dataset_name": name}) == 2
    assert message in capsys.readouterr().err


def test_a_training_file_with_a_validation_size_gives_the_rows_that_training_held_out(tmp_path):
    file = str(write_questions(tmp_path / "train.jsonl", range(30)))
    trained = get_task(TaskOptions("gsm8k", file, validation_size=4))
    evaluated = get_task(TaskOptions("gsm8k", "test.jsonl", validation_size=4))
    assert Splits(evaluated, Recalled({}, RunMemory()), None).validation(file, [], True) == trained.rows("validation")


def test_one_checkpoints_results_go_to_its_run(on_run, tmp_path):
    assert run("eval", **on_run | {"model_name_or_path": "run/checkpoint-300", "lengths": [2]}) == 0
    assert (tmp_path / "run/eval/gsm8k-checkpoint-300/test-2.jsonl").exists()
    assert [result[-1] for result in reported(tmp_path / "run")] == [0.5]


def test_results_go_into_a_folder_only_if_training_wrote_it(settings, llada, tmp_path):
    del settings["output_dir"]
    plain = shutil.copytree(llada, tmp_path / "plain")
    before = sorted(plain.rglob("*"))
    assert run("eval", **settings | {"model_name_or_path": plain}) == 0
    assert sorted(plain.rglob("*")) == before

    trained = write_adapter(llada, tmp_path / "trained")
    (trained / "trainer_state.json").write_text(json.dumps({"global_step": 7, "log_history": []}))
    assert run("eval", **settings | {"model_name_or_path": trained}) == 0
    assert reported(trained)[0][:2] == ("trained", 7)
    base, adapted = tmp_path / "runs/eval/plain-gsm8k", trained / "eval/gsm8k"
    assert (base / "test-8.jsonl").read_text() != (adapted / "test-8.jsonl").read_text()
