"""Training pays nothing for an answer inside a thought that the prompt opened."""

import json

import pytest

from tests.evaluation.support import write_questions
from tests.journeys.commands import command
from tests.thinking import write_thinker

SIZES = {"max_steps": 1, "max_completion_length": 4, "num_generations": 2, "per_device_train_batch_size": 2}


@pytest.mark.journey
@pytest.mark.parametrize("opens", [False, True])
def test_rewards_process_rewards_and_accuracy_read_only_the_reply(opens, checkpoints, tmp_path):
    model = write_thinker(checkpoints["bert"], 7, tmp_path / "model", opens)
    data = {"task": "gsm8k", "dataset_name": write_questions(tmp_path / "rows.jsonl", [7777] * 8), "validation_size": 2}
    logging = {"logging_steps": 1, "eval_strategy": "steps", "eval_steps": 1, "reward_funcs": "gsm8k_correctness"}
    command("train", model_name_or_path=model, output_dir=tmp_path / "run", **data, **logging, **SIZES)
    log = json.loads((tmp_path / "run" / "trainer_state.json").read_text())["log_history"]
    logged = {key: value for line in log for key, value in line.items()}
    keys = ("reward", "process_reward", "eval_reward", "eval_accuracy")
    assert [logged[key] for key in keys] == ([0, 0, 0, 0] if opens else [2, 2, 2, 1])
