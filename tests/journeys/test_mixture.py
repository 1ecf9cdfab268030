"""One file of word problems, Countdown and code: train, eval, and score what eval saved."""

import json

import pytest

from tests.journeys.commands import command, warnings_in
from tests.tasks.mixed import REWARDS, mixed_rows, saved

SIZES = {"max_steps": 3, "max_completion_length": 8, "num_generations": 2, "per_device_train_batch_size": 4}


@pytest.mark.journey
@pytest.mark.parametrize("name", ["absent.jsonl", "pandas.csv", "pandas.parquet"])
def test_several_tasks_are_trained_evaluated_and_scored_in_one_run(name, llada, tmp_path, caplog):
    run, data = tmp_path / "run", saved(tmp_path, name, mixed_rows(6))
    settings = {"dataset_name": data, "reward_funcs": REWARDS, "as_chat": True, "validation_size": 12}
    logging = {"logging_steps": 1, "eval_strategy": "steps", "eval_steps": 3, "num_iterations": 1}
    said = command("train", model_name_or_path=llada, output_dir=run, **settings, **logging, **SIZES)
    said += (table := command("eval", model_name_or_path=run))
    assert [line for line in warnings_in(said) if "advantage" not in line] == []
    assert "returned None" not in said + caplog.text

    log = json.loads((run / "trainer_state.json").read_text())["log_history"]
    for key in (f"{prefix}rewards/{reward}/mean" for prefix in ("", "eval_") for reward in REWARDS):
        assert {line.get(key) for line in log} == {0, None}, key
    (result,) = json.loads((run / "eval" / "rewards" / "results.json").read_text())["results"]
    counts = [each["n"] for each in result["kinds"].values()]
    assert sum(counts) == 12 and counts == [each["n"] for each in result["rewards"].values()]
    assert all(f"\n{kind} " in table for kind in ("gsm8k", "countdown", "code"))

    (file,) = (run / "eval" / "rewards").glob("*.jsonl")
    assert json.loads(command("score", file, "--json", reward_funcs=REWARDS))["kinds"] == result["kinds"]
    command("report", run, output=tmp_path / "report.html")

    words = saved(tmp_path, "null.jsonl", [row for row in mixed_rows(2) if "answer" in row])
    command("eval", model_name_or_path=run, dataset_name=words, output_dir=tmp_path / "words")
    (result,) = json.loads((tmp_path / "words" / "results.json").read_text())["results"]
    assert {kind: each["n"] for kind, each in result["kinds"].items()} == {"gsm8k": 2}
