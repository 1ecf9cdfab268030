"""A family's journey. Its training runs on any number of processes, and what that leaves is checked on one."""

import gc
import os
import sys
from pathlib import Path

import torch

from tests.journeys.commands import command, logits_in, stopped, trained, warnings_in
from tests.rows import write_rows
from trl_papo.report.runs import read_runs

_SIZES = {"max_completion_length": 4, "per_device_train_batch_size": 4, "validation_size": 2, "save_steps": 1}
_SIZES |= {"learning_rate": 1e-2, "lr_scheduler_type": "constant", "bf16": False, "as_chat": True}
_ROLLOUTS = {"num_generations": 4, "num_iterations": 2, "beta": 0.1, "outcome_only_rewards": "[]"}
_ROLLOUTS |= {"temperature": 5.0}  # a random model with a tied head would only repeat one token
_BEST = {"eval_strategy": "steps", "eval_steps": 1, "per_device_eval_batch_size": 4, "load_best_model_at_end": True}


def write_data(folder):
    return write_rows(folder / "rows.jsonl", [{"prompt": f"add {n}", "completion": f"{n + 1}"} for n in range(12)])


def train(model, weights, folder):
    """Trains in `folder`, which has the data. Leaves there what each run said, and its model's logits in memory."""
    usual = _SIZES | {"dataset_name": folder / "rows.jsonl", "use_peft": weights == "lora"}
    rl = usual | _ROLLOUTS | _BEST | {"model_name_or_path": model, "max_steps": 3}
    rl |= {"trained_tokens": "committed"} if "gemma" in Path(model).name else {}
    rl["reward_funcs"] = "tests.journeys.commands.best_at_first"
    runs = {"whole": trained("train", **rl, output_dir=folder / "whole")}
    stopped(1, "train", **rl, output_dir=folder / "resumed")
    runs["resumed"] = trained("train", **rl, output_dir=folder / "resumed", resume_from_checkpoint=True)
    runs["sft"] = trained("sft", **usual, model_name_or_path=model, output_dir=folder / "sft", max_steps=2)
    rl |= {"eval_strategy": "no", "load_best_model_at_end": False, "logging_steps": 1}
    runs["rl"] = trained("train", **rl | {"model_name_or_path": folder / "sft"}, output_dir=folder / "rl")
    if os.environ.get("RANK", "0") == "0":
        torch.save(runs, folder / "runs.pt")


def assert_same(first, second):
    torch.testing.assert_close(first, second, atol=1e-4, rtol=0)


def assert_differ(first, second):
    assert (first - second).abs().max() > 1e-3


def check(model, folder):
    runs = torch.load(folder / "runs.pt", weights_only=False)
    for name, run in runs.items():
        assert_same(logits_in(folder / name), run.logits)
        assert warnings_in(run.said) == [], run.said

    last = logits_in(folder / "whole/checkpoint-3")
    assert logits_in(folder / "resumed/checkpoint-3").equal(last), "the resumed run is not the unbroken one"
    assert_differ(best := logits_in(folder / "whole/checkpoint-1"), last)
    assert_differ(best, logits_in(model))
    assert_same(runs["whole"].logits, best)
    assert_same(runs["resumed"].logits, best)

    assert_differ(runs["sft"].logits, logits_in(model))
    assert_differ(runs["rl"].logits, runs["sft"].logits)
    assert read_runs([folder / "rl"])[0].log[0].metrics["kl"] < 1e-6  # SFT's model is the reference

    command("merge", model_name_or_path=folder / "rl", output_dir=folder / "merged")
    assert_same(logits_in(folder / "merged"), runs["rl"].logits)
    replies = {command("generate", model_name_or_path=folder / name, prompt="add 3") for name in ("rl", "merged")}
    assert len(replies) == 1


if __name__ == "__main__":  # under a launcher: several journeys in one launch, since starting costs more than they do
    gc.freeze()
    for start in range(1, len(sys.argv), 3):
        train(*sys.argv[start : start + 2], Path(sys.argv[start + 2]))
    torch.distributed.barrier()
