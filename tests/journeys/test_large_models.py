"""A mixture of experts that is never whole on a process: dry run, trial, training, `eval` and `merge`."""

import re

import pytest
import torch

from tests.cli.test_trial_run import trial_flags
from tests.distributed import launching
from tests.journeys.commands import command, logits_in


@pytest.mark.journey
@pytest.mark.parametrize("adapter", ["true", "false"])
def test_a_sharded_run_goes_from_its_trial_to_a_merged_model(adapter, tmp_path):
    flags = [word for word in trial_flags(tmp_path, "llada2") if word != "--trial_run"]
    flags += f"--use_cpu --bf16 true --use_peft {adapter} --accelerate_config zero3 --num_processes 2".split()
    flags += ["--ds3_gather_for_generation", "false", "--rollout_batch_size", 3, "--learning_rate", 0.01]
    flags += ["--max_steps", 3, "--eval_strategy", "steps", "--eval_steps", 3, "--per_device_eval_batch_size", 2]
    run, merged = tmp_path / "runs" / "new", tmp_path / "merged"
    assert "this process's share of the weights" in command(*flags, "--dry_run")

    status, said = launching.run("-m", "trl_papo", *flags, "--trial_run")
    assert status == 0 and len(re.findall(r"^  ok ", said, re.M)) == 6 and not run.exists(), said
    status, said = launching.run("-m", "trl_papo", *flags)
    assert status == 0, said

    assert "reward" in command("eval", model_name_or_path=run, prompt_blind_replies=0)
    command("merge", model_name_or_path=run, output_dir=merged)
    assert not torch.equal(logits_in(run), logits_in(tmp_path / "llada2"))
    torch.testing.assert_close(logits_in(merged), logits_in(run), atol=1e-3, rtol=0)
