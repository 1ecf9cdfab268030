"""Each task: train, eval, score what eval saved, and score completions in the benchmark's own layout."""

import json

import pytest

from tests.journeys.commands import command, warnings_in
from tests.journeys.problems import problems, write_problems
from tests.rows import write_rows
from tests.shared import CHECKPOINTS
from trl_papo.tasks import TASK_NAMES, TaskOptions, get_task

SIZES = {"max_steps": 1, "max_completion_length": 8, "num_generations": 2, "per_device_train_batch_size": 2}


@pytest.mark.parametrize("task", TASK_NAMES)
def test_a_task_is_trained_evaluated_and_scored(task, tmp_path):
    trained_on = getattr(get_task(TaskOptions(task)), "validation_task", task)  # a benchmark has only a test set
    run, data = tmp_path / "run", write_problems(tmp_path / "rows.jsonl", trained_on)
    said = command(
        "train", task=trained_on, dataset_name=data, model_name_or_path=CHECKPOINTS / "llada", output_dir=run, **SIZES
    )
    test_set = write_problems(tmp_path / "test.jsonl", task, start=20, count=2)
    said += command("eval", task=task, model_name_or_path=run, dataset_name=test_set, lengths=8)
    assert warnings_in(said) == []

    (result,) = json.loads((run / "eval" / task / "results.json").read_text())["results"]
    (saved,) = (run / "eval" / task).glob("*.jsonl")
    scores = json.loads(command("score", saved, "--json", task=task))
    assert (scores["n"], scores["verified"]["accuracy"]) == (2, result["verified"]["accuracy"])

    # The random model solves nothing, so its lines get the first problem's solution, as does the benchmark's file.
    solved = problems(task, start=20, count=2)
    for rows in (map(json.loads, saved.read_text().splitlines()), [row for row, _ in solved]):
        file = write_rows(tmp_path / "mine.jsonl", [row | {"completion": solved[0][1]} for row in rows])
        scores = json.loads(command("score", file, "--json", task=task))
        assert scores["verified"]["scores"] == [1, 0] and scores["rewards"][0] > scores["rewards"][1]
