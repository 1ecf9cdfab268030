"""Methods that remember or own something: train, stop, resume, eval, merge."""

import pytest

from tests.algorithms.methods import LATE_STEPS
from tests.journeys.commands import command, logits_in, stopped, warnings_in
from tests.journeys.families import assert_differ, assert_same, write_data
from tests.shared import CHECKPOINTS

VALUE_MODEL = {"algorithm": "tracerl", "tracerl_value_model": True, "algorithm_kwargs": '{"value_learning_rate": 0.01}'}
METHODS = {
    "late_steps": {"algorithm": LATE_STEPS, "algorithm_kwargs": '{"decay": 0.5}'},
    "value_adapter": VALUE_MODEL | {"use_peft": True},
    "value_model": VALUE_MODEL,
}


@pytest.mark.journey
@pytest.mark.parametrize("model", ["dream", "llada2-moe"])
@pytest.mark.parametrize("method", METHODS)
def test_a_method_with_a_memory_goes_from_a_dry_run_to_a_merged_model(method, model, tmp_path):
    settings = METHODS[method] | {"model_name_or_path": CHECKPOINTS / model, "dataset_name": write_data(tmp_path)}
    settings |= {"reward_funcs": "tests.journeys.commands.varied", "as_chat": True, "validation_size": 2, "bf16": False}
    settings |= {"max_completion_length": 8, "max_steps": 4, "num_iterations": 2, "learning_rate": 1e-2}
    whole, resumed, merged = (tmp_path / name for name in ("whole", "resumed", "merged"))
    said = command("train", "--dry_run", **settings, output_dir=whole) + command("train", **settings, output_dir=whole)
    stopped(1, "train", **settings, output_dir=resumed)
    said += command("train", **settings, output_dir=resumed, resume_from_checkpoint=True)
    said += command("eval", model_name_or_path=resumed)
    command("merge", model_name_or_path=resumed, output_dir=merged)
    assert warnings_in(said) == [] and logits_in(resumed).equal(logits_in(whole))
    assert_same(logits_in(merged), logits_in(whole))
    assert_differ(logits_in(merged), logits_in(CHECKPOINTS / model))
