"""Methods that remember or own something, or that roll out in a way of their own: train, stop, resume, eval, merge."""

import pytest
from peft import LoraConfig

from tests.algorithms.methods import LATE_STEPS
from tests.journeys.commands import command, logits_in, stopped, varied, warnings_in
from tests.journeys.families import assert_differ, assert_same, write_data
from tests.shared import CHECKPOINTS
from tests.spy import assert_on_policy
from tests.test_method import early
from tests.tiny import largest_difference, make_trainer, trained_weights

VALUE_MODEL = {"algorithm": "tracerl", "tracerl_value_model": True, "algorithm_kwargs": '{"value_learning_rate": 0.01}'}
METHODS = {
    "late_steps": {"algorithm": LATE_STEPS, "algorithm_kwargs": '{"decay": 0.5}'},
    "value_adapter": VALUE_MODEL | {"use_peft": True},
    "value_model": VALUE_MODEL,
    "egspo": {"algorithm": "egspo", "use_peft": True, "outcome_only_rewards": "[]"},
    "fork_grpo": {"algorithm": "fork_grpo", "algorithm_kwargs": '{"threshold": 0.5}'},
    "d_treerpo": {"algorithm": "d_treerpo", "algorithm_kwargs": '{"branches": [2, 2, 2]}', "use_peft": True},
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


@pytest.mark.journey
@pytest.mark.every_family
@pytest.mark.parametrize("method", ["egspo", "fork_grpo", "d_treerpo"])
def test_a_method_with_its_own_rollouts_trains_an_adapter_and_resumes_on_every_family(method, checkpoint, tmp_path):
    def trainer(name):
        settings = {"algorithm": method, "beta": 0.1, "max_steps": 4, "outcome_only_rewards": []}
        settings |= {"peft_config": LoraConfig(), "save_strategy": "steps", "save_steps": 1}
        return make_trainer(early(checkpoint, 1.0), tmp_path / name, varied, **settings)

    whole, resumed, untrained = map(trainer, "abc")
    start = trained_weights(untrained.model)
    untrained.model.train()
    assert_on_policy(untrained._prepare_inputs([untrained.train_dataset[0]] * 4)["cycle"])
    whole.train()
    resumed.train(str(tmp_path / "a" / "checkpoint-1"))
    end = trained_weights(whole.model)
    assert largest_difference(end, trained_weights(resumed.model)) == 0 < largest_difference(end, start)
