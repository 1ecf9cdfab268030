"""Several samples of a row, several paces in one folder, and what says how a result was scored."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from tests.evaluation.support import forbid_loading, run, write_digit_model, write_questions
from tests.evaluation.test_eval import files, lines, stored
from trl_papo.evaluation import runner
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.scores import scores_of

OUT = Path("out")


def test_samples_differ_continue_after_a_kill_and_score_the_same_again(settings, capsys):
    settings |= {"num_generations": 3, "limit": 3, "lengths": [4]}
    assert run("eval", **settings) == 0
    assert "temperature=1.0, the default" in capsys.readouterr().err
    whole, saved = files(OUT), lines(OUT / "test-4.jsonl")
    assert [line["answer"] for line in saved] == list("000111222") and len({each["completion"] for each in saved}) > 6
    (OUT / "test-4.jsonl").write_bytes(whole["test-4.jsonl"][: len(whole["test-4.jsonl"]) // 2])
    assert run("eval", **settings) == 0 and files(OUT) == whole

    capsys.readouterr()
    assert run("score", json=[OUT / "test-4.jsonl"], task="gsm8k") == 0
    scored, (result,) = json.loads(capsys.readouterr().out), stored(OUT)["results"]
    assert (stored(OUT)["format_version"], result["n"], result["problems"], result["num_generations"]) == (2, 3, 3, 3)
    assert {"pass@1", "pass@2", "pass@3", "prompt_blind"} < result["verified"].keys()
    assert all(result[name].items() < scored[name].items() for name in ("paper", "verified"))
    assert run("eval", **settings | {"num_generations": 1, "temperature": 1}) == 2
    assert "num_generations=3" in capsys.readouterr().err


def test_a_test_file_that_repeats_its_rows_gets_the_interval_of_its_problems(settings, checkpoints, tmp_path):
    file = write_questions(settings["dataset_name"], [11, 5])
    file.write_text(file.read_text() * 4)
    model = write_digit_model(checkpoints["bert"], 1, tmp_path / "ones")
    assert run("eval", **settings | {"model_name_or_path": model, "lengths": [2]}) == 0
    (result,) = stored(OUT)["results"]
    assert (result["n"], result["problems"], result["verified"]["low"]) == (8, 2, pytest.approx(0.0945, abs=1e-4))


def test_paces_join_a_folder_and_each_decodes_as_it_does_alone(settings, monkeypatch):
    settings["limit"] = 2
    assert run("eval", **settings, diffusion_steps=2) == 0
    assert stored(OUT)["format_version"] == 1 and "decoding" not in stored(OUT)["results"][0]
    assert run("eval", **settings, diffusion_steps=[8, 2], confidence_threshold=0.5) == 0
    assert run("eval", **settings, diffusion_steps=1) == run("eval", **settings) == 0
    found = [result.get("decoding") for result in stored(OUT)["results"]]
    assert found == [None, *({"diffusion_steps": n} for n in (1, 2, 8)), {"confidence_threshold": 0.5}]
    assert [result["forward_passes"] for result in stored(OUT)["results"]][:3] == [4, 1, 2]
    assert stored(OUT)["format_version"] == 2
    assert run("eval", **settings | {"output_dir": "alone"}, confidence_threshold=0.5) == 0
    assert lines(Path("alone/test-8.jsonl")) == lines(OUT / "test-8-threshold-0.5.jsonl")
    forbid_loading(monkeypatch)
    assert run("eval", **settings, diffusion_steps=[1, 2, 8]) == 0 and len(stored(OUT)["results"]) == 5


def test_each_pace_chooses_its_own_checkpoint_and_the_card_tells_them_apart(settings, llada, monkeypatch):
    for step in (1, 2):
        shutil.copytree(llada, f"run/checkpoint-{step}")
    monkeypatch.setattr(runner, "merit", lambda result: result["step"] == result["decoding"]["diffusion_steps"])
    del settings["output_dir"]
    settings |= {"validation_dataset_name": write_questions(Path("validation.jsonl"), [1], word="v"), "limit": 1}
    assert run("eval", **settings | {"model_name_or_path": "run"}, diffusion_steps=[1, 2], num_generations=2) == 0
    tested = [each for each in stored(Path("run/eval/gsm8k"))["results"] if each["split"] == "test"]
    assert [(each["step"], each["decoding"]["diffusion_steps"]) for each in tested] == [(1, 1), (2, 2)]
    Path("run/checkpoint-1/trainer_state.json").write_text(json.dumps({"global_step": 1}))
    measures = [each.measure for each in scores_of(Path("run/checkpoint-1"), RunMemory()) if each.split == "test"]
    assert {"verified accuracy over 2 samples, steps 1", "verified accuracy, pass@2, steps 1"} < set(measures)


def test_a_result_is_stale_once_its_rewards_code_has_changed_and_not_once_it_has_moved(settings, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("code").mkdir()
    Path("code/amount.py").write_text("VALUE = 1\n")
    Path("code/paying.py").write_text("def pay(completions, **_):\n    from amount import VALUE\n    return [VALUE]\n")
    shutil.copytree("code", "moved")

    def evaluate(folder, length, **more):
        assert (
            run("eval", **settings | {"lengths": length}, limit=1, reward_funcs=f"{folder}/paying.py:pay", **more) == 0
        )
        return stored(OUT)["results"]

    evaluate("code", 2)
    first, second = evaluate("moved", 3, reward_weights=1)
    assert (first["scored_by"], first["rows"]) == (second["scored_by"], second["rows"]) and "stale" not in first
    assert ["stale" in each for each in evaluate("moved", 3, reward_weights=2)] == [True, False]
    Path("moved/amount.py").write_text("VALUE = 0\n")
    assert ["stale" in each for each in evaluate("moved", 2, reward_weights=2)] == [False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_generations": 0}, "num_generations=0 must be at least 1"),
        ({"num_generations": 4, "temperature": 0}, "4 copies at temperature=0"),
        ({"num_generations": 4, "decoder": "wino"}, "'wino' is greedy"),
        ({"diffusion_steps": [4, 0]}, "diffusion_steps=0"),
        ({"diffusion_steps": [4, 1], "block_length": 4}, "diffusion_steps=1 is fewer than the 2 blocks"),
        ({"diffusion_steps": "[]"}, "one or more values"),
        ({"confidence_threshold": [0.5, 90]}, "confidence_threshold=90"),
        ({"prompt_blind_replies": -1}, "0 or more"),
    ],
)
def test_bad_samples_and_paces_are_refused_before_weights_load(settings, change, message, monkeypatch, capsys):
    forbid_loading(monkeypatch)
    assert run("eval", **settings | change) == 2
    assert message in capsys.readouterr().err
