import json
import subprocess
import sys

import pytest

from tests.evaluation.support import flags, forbid_loading, run, write_adapter, write_digit_model, write_questions
from tests.shared import SHARED, needs_shared
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.cli.main import main
from trl_papo.evaluation import runner
from trl_papo.models import load_tokenizer
from trl_papo.runs.results import Store


def stored(folder):
    return json.loads((folder / "results.json").read_text())


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_completions_are_the_models_own_after_the_prefill(settings, checkpoint, tmp_path):
    assert run("eval", **settings | {"model_name_or_path": checkpoint}) == 0
    tokenizer, saved = load_tokenizer(checkpoint), lines(tmp_path / "out/test-8.jsonl")
    prompts = tokenizer([f"user\n{line['question']}<eot>assistant\n<reasoning>" for line in saved]).input_ids
    expected = generate(load_model(checkpoint), prompts, SamplingConfig(max_completion_length=8))
    assert [line["completion"] for line in saved] == tokenizer.batch_decode(expected.completion_ids, True)
    (result,) = stored(tmp_path / "out")["results"]
    assert result["mean_length"] == pytest.approx(sum(map(len, expected.completion_ids)) / 7)
    assert result["forward_passes"] == pytest.approx(expected.steps.float().mean().item())


def test_defaults_are_the_published_protocol(settings, tmp_path):
    del settings["lengths"]
    assert run("eval", **settings, limit=1) == 0
    saved = stored(tmp_path / "out")
    assert saved["settings"]["lengths"] == {str(n): {"block_length": 32, "steps": n // 2} for n in (128, 256, 512)}
    expected = {"temperature": 0, "prefill": "<reasoning>", "dtype": "float32", "per_device_eval_batch_size": 2}
    assert expected.items() <= saved["settings"].items()
    assert [(result["length"], result["n"]) for result in saved["results"]] == [(128, 1), (256, 1), (512, 1)]
    assert "torch" in saved["versions"]


def test_score_gives_the_saved_file_the_same_accuracy(settings, checkpoints, tmp_path, capsys):
    write_questions(settings["dataset_name"], [11, 11, 11, 5])
    model = write_digit_model(checkpoints["bert"], 1, tmp_path / "ones")
    assert run("eval", **settings | {"model_name_or_path": model, "lengths": [2]}) == 0
    assert "0.0 (0.0-49.0)  75.0 (30.1-95.4)" in capsys.readouterr().out
    assert main(["score", "out/test-2.jsonl", "--task", "gsm8k", "--json"]) == 0
    scored, (result,) = json.loads(capsys.readouterr().out), stored(tmp_path / "out")["results"]
    assert [scored[name]["accuracy"] for name in ("paper", "verified")] == [0, 0.75]
    assert [result[name]["accuracy"] for name in ("paper", "verified")] == [0, 0.75]


@needs_shared
@pytest.mark.parametrize(
    ("task", "data"),
    [("countdown", "countdown_test.jsonl"), ("sudoku", "sudoku4_test.csv"), ("mbpp", "mbpp.jsonl")],
)
def test_score_reads_each_kind_of_row_that_eval_writes(settings, task, data, tmp_path, capsys):
    del settings["prompt_template"]
    settings |= {"task": task, "dataset_name": SHARED / "data" / data}
    assert run("eval", **settings, limit=2, unsafe_no_sandbox=True) == 0
    capsys.readouterr()
    assert main(["score", "out/test-8.jsonl", "--task", task, "--json", "--unsafe_no_sandbox"]) == 0
    scored, (result,) = json.loads(capsys.readouterr().out), stored(tmp_path / "out")["results"]
    assert (scored["n"], scored["paper"]["accuracy"]) == (2, result["paper"]["accuracy"])


@pytest.mark.parametrize(
    "extra", [{}, {"decoder": "wino"}, {"decoder": "tse_vote"}, {"kv_cache": "dual"}, {"confidence_threshold": 0.2}]
)
def test_greedy_float32_does_not_depend_on_the_batch_size(settings, extra, tmp_path):
    for size in (1, 7):
        changed = {"per_device_eval_batch_size": size, "output_dir": size, "block_length": 4}
        assert run("eval", **settings | changed | extra) == 0
    assert lines(tmp_path / "1/test-8.jsonl") == lines(tmp_path / "7/test-8.jsonl")


@pytest.mark.parametrize("temperature", [0, 1])
def test_an_interrupted_run_continues_to_the_same_files(settings, temperature, tmp_path, monkeypatch):
    settings["temperature"] = temperature
    assert run("eval", **settings | {"output_dir": "whole"}) == 0
    real, batches = runner.decode, []
    monkeypatch.setattr(runner, "_MOST_BATCHES", 2)

    def decode(*args, **kwargs):
        batches.append(len(args[3]))
        if len(batches) == 2:
            raise KeyboardInterrupt
        return real(*args, **kwargs)

    monkeypatch.setattr(runner, "decode", decode)
    assert run("eval", **settings) == 130
    saved = tmp_path / "out/test-8.jsonl"
    assert len(lines(saved)) == 4
    saved.write_bytes(saved.read_bytes()[:-20])  # a kill in the middle of the fourth line
    assert run("eval", **settings) == 0
    assert batches[2:] == [4, 3]
    assert files(tmp_path / "out") == files(tmp_path / "whole")


def test_a_finished_run_loads_no_weights_and_can_gain_a_length(settings, tmp_path, monkeypatch):
    assert run("eval", **settings) == 0
    assert run("eval", **settings | {"lengths": [4], "per_device_eval_batch_size": 3}) == 0
    forbid_loading(monkeypatch)
    assert run("eval", **settings) == 0
    assert [result["length"] for result in stored(tmp_path / "out")["results"]] == [4, 8]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"block_length": 4}, "block_length=None"),
        ({"prefill": ""}, "prefill='<reasoning>'"),
        ({"dtype": "float32"}, "dtype='bfloat16'"),
        ({"per_device_eval_batch_size": 3}, "per_device_eval_batch_size=2"),
        (lambda folder, _: write_questions(folder / "test.jsonl", range(1, 8)), "other test data"),
        (lambda folder, base: write_adapter(base, folder / "adapter", seed=1), "other weights"),
        (lambda folder, _: (folder / "out/inputs.json").unlink(), "how they were made"),
        (lambda folder, _: (folder / "out/test-8.jsonl").write_text("{}\n"), "line 1 is not as eval wrote it"),
    ],
)
def test_results_made_in_another_way_are_not_mixed(settings, llada, change, message, tmp_path, monkeypatch, capsys):
    settings |= {"model_name_or_path": write_adapter(llada, tmp_path / "adapter"), "dtype": "bfloat16", "limit": 2}
    assert run("eval", **settings) == 0
    if callable(change):
        change(tmp_path, llada)
    before = files(tmp_path / "out")
    forbid_loading(monkeypatch)
    assert run("eval", **settings | ({} if callable(change) else change)) == 2
    assert message in capsys.readouterr().err
    assert files(tmp_path / "out") == before


def test_two_evaluations_cannot_write_to_one_folder(settings, capsys):
    with Store(settings["output_dir"], "gsm8k").held():
        assert run("eval", **settings) == 2
    assert "Another eval" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lengths": [0]}, "lengths=[0]"),
        ({"lengths": [8, 4090]}, "test row 1 is too long"),
        ({"lengths": [8, 64], "block_length": 32}, "block_length=32 is longer"),
        ({"max_completion_length": 8}, "keep one"),
        ({"limit": 0}, "limit=0"),
        ({"task": "gsm"}, "Did you mean 'gsm8k'"),
        ({"dataset_name": "absent.jsonl"}, "absent.jsonl"),
        ({"model_name_or_path": "./absent"}, "does not exist"),
        ({"output_dir": "test.jsonl"}, "Cannot write"),
        ({"vote_weighting": "linear"}, "unless decoder='tse_vote'"),
        ({"decoder": "wino", "kv_cache": "dual"}, "drop kv_cache"),
        ({"decoder": "wino", "diffusion_steps": 4}, "drop diffusion_steps"),
        ({"decoder": "wino", "wino_draft_threshold": 60}, "from 0 to 1"),
        ({"top_p": 0.9}, "set a temperature"),
    ],
)
def test_bad_input_is_refused_before_weights_load(settings, change, message, monkeypatch, capsys):
    forbid_loading(monkeypatch)
    assert run("eval", **settings | change) == 2
    assert message in capsys.readouterr().err


@pytest.mark.journey
def test_two_processes_write_the_same_files_as_one(settings, tmp_path, capsys):
    settings |= {"temperature": 1, "limit": 5}  # three batches: in the last round, one process has none
    assert run("eval", **settings) == 0
    table, one = capsys.readouterr().out, files(tmp_path / "out")
    (tmp_path / "out").rename(tmp_path / "one")
    command = [sys.executable, "-m", "trl_papo", "eval", *flags(**settings, num_processes=2)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert files(tmp_path / "out") == one
    assert done.stdout.count(table) == 1
