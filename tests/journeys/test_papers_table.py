"""From a run to a paper's figures: samples at several paces, on one process and on two, scored again and reported."""

import json
import subprocess
import sys

import pytest

from tests.evaluation.support import flags, write_questions
from tests.evaluation.test_eval import files, stored
from tests.journeys.commands import command, warnings_in
from trl_papo.jobs.reinforce import plan_job

SIZES = {"max_steps": 2, "max_completion_length": 8, "num_generations": 2, "per_device_train_batch_size": 2}


@pytest.mark.journey
def test_a_run_is_sampled_at_several_paces_and_scored_again(llada, tmp_path):
    run, data = tmp_path / "run", write_questions(tmp_path / "rows.jsonl", range(12))
    trained = {"task": "gsm8k", "dataset_name": data, "validation_size": 3, "temperature": 0.7, "save_steps": 1}
    command("train", model_name_or_path=llada, output_dir=run, **trained, **SIZES)
    asked = {"model_name_or_path": run, "lengths": 8, "num_generations": 4, "diffusion_steps": [2, 8]}
    asked |= {"with_start": True, "per_device_eval_batch_size": 5}
    said = command("eval", **asked)
    assert "temperature=0.7, the run's" in said and "pass@4" in said and "lower bound" in said
    assert warnings_in(said) == []

    folder = run / "eval" / "gsm8k"
    assert len(results := stored(folder)["results"]) == 6
    for result in results:
        name = f"{result['model']}-validation-8-steps-{result['decoding']['diffusion_steps']}.jsonl"
        scored = json.loads(command("score", folder / name, "--json", task="gsm8k"))
        assert result["verified"].items() < scored["verified"].items()
        assert result["prompt_blind_reply"] == scored["prompt_blind_reply"]
    assert warnings_in(command("report", run, output=tmp_path / "report.html")) == []

    two = flags(**asked, output_dir=tmp_path / "two", num_processes=2)
    done = subprocess.run([sys.executable, "-m", "trl_papo", "eval", *two], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert files(tmp_path / "two") == files(folder)


@pytest.mark.journey
def test_training_gives_repeated_rows_the_interval_of_their_problems(llada, tmp_path):
    data = str(write_questions(tmp_path / "rows.jsonl", range(12)))
    settings = {"task": "gsm8k", "dataset_name": data, "validation_size": 2, "eval_strategy": "steps"}
    settings |= {"model_name_or_path": str(llada), "output_dir": str(tmp_path / "run")}
    trainer = plan_job(settings | SIZES | {"use_cpu": True, "bf16": False}).trainer()
    once, repeated = (trainer.evaluate(trainer.eval_dataset.select([0, 1] * times)) for times in (1, 8))
    assert (
        repeated["eval_accuracy_high"] == pytest.approx(once["eval_accuracy_high"]) and once["eval_accuracy_high"] > 0.6
    )
