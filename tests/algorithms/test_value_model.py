"""TraceRL's value model, against its authors' numbers and in training."""

import json
from statistics import fmean

import pytest
import torch
from peft import LoraConfig

from tests.algorithms.support import algorithm
from tests.algorithms.test_reference_losses import FILE, by_state, states_of
from tests.journeys.commands import command, logits, logits_in
from tests.tiny import logged, make_trainer, prompts
from trl_papo.algorithms import Update
from trl_papo.algorithms.value_model import token_returns, value_loss
from trl_papo.models.checkpoints.weight_files import stored_weights

(CASE,) = (case for case in json.loads(FILE.read_text()) if case["method"] == "tracerl_value")
REWARDS, OLD, STEPS = (torch.tensor(CASE[key]) for key in ("advantages", "old_values", "commit_step"))
COUNTED = torch.arange(OLD.shape[1]) < torch.tensor(CASE["lengths"])[:, None]


def assert_is(found, key):
    torch.testing.assert_close(found, torch.tensor(CASE[key]), atol=1e-5, rtol=0)


def test_advantages_returns_losses_and_gradients_are_the_authors():
    settings, shape = CASE["settings"], (len(OLD), -1, OLD.shape[1])
    returns, advantages = token_returns(REWARDS, OLD, STEPS, COUNTED, settings["gamma"], settings["lam"])
    assert_is(returns, "returns")
    assert_is(advantages, "token_advantages")

    method = algorithm("tracerl", beta=settings["beta"])
    _, states = states_of(method, CASE | {"method": "tracerl_block"})
    scored, weights = states.scored.view(shape), states.weights.view(shape)
    assert states.scored.equal(by_state(CASE, "scored").bool())
    values = torch.tensor(CASE["values"], requires_grad=True)
    loss = (value_loss(values, OLD, returns, settings["epsilon"]) * weights.sum(dim=1)).mean()
    assert_is(loss, "value_loss")
    assert_is(*torch.autograd.grad(loss, values), "value_gradient")

    current, old = by_state(CASE, "current").view(shape).requires_grad_(), by_state(CASE, "old").view(shape) * scored
    given = {"lengths": None, "mean_length": None, "canvas": OLD.shape[1], "block_causal": True}
    update = Update(current * scored, old, old, scored, weights, advantages[:, None], **given, clip_range=(0.8, 1.2))
    assert_is(loss := method.loss(update).mean(), "loss")
    assert_is(torch.autograd.grad(loss, current)[0].transpose(0, 1), "gradient")


def test_the_two_identities_hold_where_steps_write_several_tokens():
    steps = STEPS // 2
    assert token_returns(REWARDS, OLD, steps, COUNTED, 1, 1)[1].allclose((REWARDS[:, None] - OLD) * COUNTED, atol=1e-6)
    found = token_returns(REWARDS, OLD, steps, COUNTED, 1, 0)[1]
    for row, column in COUNTED.nonzero().tolist():
        later = steps[row][COUNTED[row] & (steps[row] > steps[row, column])]
        ahead = OLD[row][COUNTED[row] & (steps[row] == later.min())].mean() if len(later) else REWARDS[row]
        assert abs(found[row, column] - (ahead - OLD[row, column])) < 1e-6


def first_token(completion_ids, **_):
    return [float(ids[0]) for ids in completion_ids]


@pytest.mark.parametrize("lora", [True, False])
def test_its_loss_falls_and_it_is_no_part_of_the_model(checkpoints, tmp_path, lora):
    settings = {"algorithm": "tracerl", "tracerl_value_model": True, "algorithm_kwargs": {"value_learning_rate": 1e-2}}
    settings |= {"num_generations": 16, "per_device_train_batch_size": 16, "num_iterations": 1, "max_steps": 20}
    settings |= {"learning_rate": 1e-6, "save_strategy": "steps", "save_steps": 20}
    # Of two first tokens, one is better. It is written first, so every later state shows what the reward will be.
    settings |= {"train_dataset": prompts(1), "max_completion_length": 4, "top_k": 2, "sub_block_length": 1}
    peft_config = LoraConfig(r=8, target_modules="all-linear") if lora else None
    trainer = make_trainer(checkpoints["sdar"], tmp_path, first_token, peft_config=peft_config, **settings)
    trainer.train()
    losses = [each for each in logged(trainer, "value_loss") if each]
    assert fmean(losses[-5:]) < 0.6 * fmean(losses[:3])

    policy, own = set(trainer.model.parameters()), set(trainer._algorithm.value_model.parameters())
    assert policy & own == {weight for weight in policy if not weight.requires_grad}  # with LoRA, the whole base
    command("merge", model_name_or_path=tmp_path / "checkpoint-20", output_dir=tmp_path / "merged")
    torch.testing.assert_close(logits_in(tmp_path / "merged"), logits(trainer.model), atol=1e-4, rtol=0)
    assert dict(stored_weights(str(tmp_path / "merged"))).keys() == dict(stored_weights(checkpoints["sdar"])).keys()
    assert not list((tmp_path / "merged").glob("papo_modules*"))
