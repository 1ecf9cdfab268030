"""A block model's rollouts, compiled by the real compiler and refilled: training, `eval` and `merge`."""

import shutil

import pytest
import torch

from tests.journeys import families
from tests.journeys.commands import command, logits_in, warnings_in
from tests.journeys.models import folder_of


@pytest.mark.journey
@pytest.mark.skipif(not shutil.which("g++"), reason="On a CPU, torch's compiler needs one for C++.")
def test_compiled_and_refilled_rollouts_train_the_model_that_plain_ones_do(tmp_path):
    start = folder_of("sdar", tmp_path)
    settings = {"model_name_or_path": start, "dataset_name": families.write_data(tmp_path), "as_chat": True}
    settings |= {"reward_funcs": "tests.journeys.commands.varied", "outcome_only_rewards": "[]", "use_peft": True}
    settings |= {"max_completion_length": 8, "per_device_train_batch_size": 4, "num_generations": 4, "max_steps": 2}
    settings |= {"num_iterations": 1, "validation_size": 2, "optim": "sgd", "learning_rate": 0.5, "bf16": False}
    command("train", **settings, rollout_batch_size=4, output_dir=tmp_path / "plain")  # so rows have their own noise
    said = command("train", **settings, compile_rollouts=True, rollout_batch_size=1, output_dir=tmp_path / "run")
    assert warnings_in(said) == []

    assert "reward" in command("eval", model_name_or_path=tmp_path / "run", per_device_eval_batch_size=1)
    command("merge", model_name_or_path=tmp_path / "run", output_dir=tmp_path / "merged")
    families.assert_differ(merged := logits_in(tmp_path / "merged"), logits_in(start))
    torch.testing.assert_close(merged, logits_in(tmp_path / "plain"), atol=1e-3, rtol=0)
