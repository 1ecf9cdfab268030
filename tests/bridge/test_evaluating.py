"""Evaluation during training, on rewards that follow from the row alone, so that every mean is known."""

import pytest
from datasets import DatasetDict

from tests.tiny import logged, make_trainer, prompts
from trl_papo.errors import PapoError

SMALL = {"max_completion_length": 4, "diffusion_steps": 2}


def power(row, **_):
    return [2.0**number for number in row]


@pytest.mark.parametrize(("batch", "group"), [(8, None), (3, None), (12, 4), (5, 1), (4, 3)])
@pytest.mark.parametrize("stream", [False, True], ids=["table", "stream"])
def test_every_row_counts_once_whatever_the_batch(llada, batch, group, stream, tmp_path):
    rows = prompts(5).to_iterable_dataset() if stream else prompts(5)
    sizes = {"per_device_eval_batch_size": batch, "num_generations_eval": group}
    metrics = make_trainer(llada, tmp_path, power, eval_dataset=rows, **SMALL, **sizes).evaluate()
    assert metrics["eval_reward"] == metrics["eval_rewards/power/mean"] == pytest.approx(31 / 5)


@pytest.mark.parametrize("kind", [dict, DatasetDict])
def test_each_of_several_data_sets_has_its_own_reward(llada, kind, tmp_path):
    sets = kind({"short": prompts(2), "long": prompts(3)})
    trainer = make_trainer(llada, tmp_path, power, eval_dataset=sets, eval_strategy="steps", eval_steps=2, **SMALL)
    trainer.train()
    assert logged(trainer, "eval_short_reward") == [1.5]
    assert logged(trainer, "eval_long_reward") == pytest.approx([7 / 3])
    assert logged(trainer, "eval_reward") == pytest.approx([(1.5 + 7 / 3) / 2])
    assert trainer.evaluate("short")["eval_reward"] == 1.5


def test_rows_that_are_passed_later_are_checked_and_scored(llada, tmp_path):
    trainer = make_trainer(llada, tmp_path, power, eval_dataset=prompts(2), **SMALL)
    assert trainer.evaluate(prompts(4), metric_key_prefix="held")["held_reward"] == 15 / 4
    assert trainer.predict(prompts(4)).metrics["test_reward"] == 15 / 4
    with pytest.raises(PapoError, match="no 'prompt' column"):
        trainer.evaluate(prompts(4).rename_column("prompt", "question"))


@pytest.mark.parametrize("settings", [{"load_best_model_at_end": True}, {"save_strategy": "best"}], ids=str)
def test_the_best_model_is_the_one_with_the_highest_reward(llada, settings, tmp_path):
    def peaks_at_two(completions, trainer_state, **_):
        return [-abs(trainer_state.global_step - 2.0)] * len(completions)

    every = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1, "max_steps": 3}
    trainer = make_trainer(llada, tmp_path, peaks_at_two, eval_dataset=prompts(2), **SMALL, **every | settings)
    trainer.train()
    assert trainer.state.best_model_checkpoint == str(tmp_path / "checkpoint-2")


def test_choosing_by_the_policy_loss_gets_a_warning(llada, tmp_path):
    with pytest.warns(UserWarning, match="policy loss"):
        make_trainer(llada, tmp_path, metric_for_best_model="loss")
