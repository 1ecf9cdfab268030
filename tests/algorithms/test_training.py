"""Every method in the trainer: on each family, with its config, and as a user's own."""

from pathlib import Path
from statistics import fmean

import pytest
import torch

from tests.rows import write_rows
from tests.shared import ROOT
from tests.spy import Spy, assert_on_policy
from tests.test_method import early
from tests.tiny import FAMILIES, kl_for, largest_difference, logged, make_trainer, prompts, trained_weights
from trl_papo.algorithms import ALGORITHMS
from trl_papo.cli.main import main
from trl_papo.cli.parsing import parse_settings
from trl_papo.cli.train import SETTINGS
from trl_papo.errors import PapoError

SGD = {"optim": "sgd", "max_grad_norm": 0.0, "learning_rate": 0.1, "lr_scheduler_type": "constant"}


@pytest.mark.parametrize(
    ("algorithm", "family"),
    [*((name, "llada") for name in ALGORITHMS), *(("papo", name) for name in FAMILIES[1:]), ("tracerl", "sdar")],
)
def test_training_raises_a_simple_reward(checkpoints, tmp_path, algorithm, family):
    settings = {"per_device_train_batch_size": 16, "max_completion_length": 4, "max_steps": 20, "learning_rate": 5e-3}
    settings |= {"states_per_update": 2} if algorithm in ("d2", "agrpo") else {}
    trainer = make_trainer(checkpoints[family], tmp_path, algorithm=algorithm, lr_scheduler_type="constant", **settings)
    trainer.train()
    rewards = logged(trainer, "reward")
    assert fmean(rewards[-2:]) > fmean(rewards[:2]) + 0.2


def varied(completion_ids, **_):
    return [sum(ids) % 11 / 11 for ids in completion_ids]


@pytest.mark.parametrize("algorithm", [name for name, method in ALGORITHMS.items() if method.has_own_loss()])
def test_an_update_starts_on_policy_and_does_not_depend_on_the_micro_batch(checkpoint, tmp_path, algorithm):
    settings = {
        **SGD,
        "algorithm": algorithm,
        "beta": kl_for(algorithm, 0.1),
        "max_completion_length": 7,
        "max_steps": 1,
    }
    settings |= {"states_per_update": 2} if algorithm in ("d2", "agrpo", "fork_grpo") else {}
    whole = make_trainer(early(checkpoint), tmp_path / "a", varied, per_device_train_batch_size=8, **settings)
    whole.model.train()
    cycle = whole._prepare_inputs([row for row in prompts(2) for _ in range(4)])["cycle"]
    assert_on_policy(cycle)

    def gradient(size):
        whole.model.zero_grad()
        whole.current_gradient_accumulation_steps = 8 // size
        for index in range(8 // size):
            whole.compute_loss(whole.model, cycle.micro_batch(index, size)).backward()
        return {name: weight.grad.clone() for name, weight in whole.model.named_parameters() if weight.grad is not None}

    once = gradient(8)
    assert largest_difference(once, gradient(4)) < 1e-5 < 1e-3 < largest_difference(once, dict.fromkeys(once, 0))


@pytest.mark.parametrize("loss_type", ["grpo", "dapo"])
def test_papo_with_k_states_takes_their_mean(llada, tmp_path, loss_type):
    """Two states in one update are the same as two iterations that one update spans."""
    shared = {**SGD, "max_steps": 1, "loss_type": loss_type, "beta": 0.1, "trainer_class": Spy}
    many = make_trainer(llada, tmp_path / "a", states_per_update=2, num_iterations=1, **shared)
    spanned = make_trainer(llada, tmp_path / "b", gradient_accumulation_steps=2, steps_per_generation=1, **shared)
    for trainer in (many, spanned):
        trainer.train()
    assert torch.equal(many.cycles[0].drawn_steps, spanned.cycles[0].drawn_steps)
    assert [len(batch["advantages"]) for batch in many.batches] == [4, 4]
    if loss_type == "grpo":
        assert largest_difference(trained_weights(many.model), trained_weights(spanned.model)) < 1e-6
    tokens = sum(int(batch["completion_mask"].sum()) for batch in many.batches)
    assert [float(batch["num_items_in_batch"]) for batch in many.batches] == [tokens / 2] * 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": "espo", "states_per_update": 3}, "must be even"),
        ({"algorithm": "coupled_grpo", "states_per_update": 4}, "has three states"),
        ({"algorithm": "justgrpo", "confidence_threshold": 0.9}, "one token a step"),
        ({"algorithm": "tracerl", "states_per_update": 2}, "On a block model"),
        ({"algorithm": "wd1", "beta": 0.04}, "wd1 has no KL term"),
        ({"algorithm": "d2", "loss_type": "dapo"}, "its own advantage and loss"),
        ({"algorithm": "gdpo", "process_reward_weight": 1.0}, "one advantage for a whole rollout"),
        ({"spg_gamma": 2.0}, "only algorithm='spg'"),
        ({"algorithm": "esp"}, "Did you mean 'espo'"),
        ({"algorithm": "tests.tiny.digits"}, "must be a subclass"),
    ],
    ids=str,
)
def test_a_setting_that_means_nothing_to_a_method_is_refused(checkpoints, tmp_path, settings, message):
    with pytest.raises(PapoError, match=message):
        make_trainer(checkpoints["sdar"], tmp_path, **settings)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_each_methods_config_goes_over_a_tasks(llada, tmp_path, capsys, name):
    data = write_rows(tmp_path / "rows.jsonl", [{"question": f"q{n}", "answer": n} for n in range(80)])
    paths = ["--model_name_or_path", llada, "--dataset_name", str(data), "--output_dir", str(tmp_path / "run")]
    assert main(["train", "--config", "gsm8k", name, *paths, "--num_processes", "8", "--dry_run"]) == 0
    assert f"Algorithm: {name}\n" in capsys.readouterr().out


def test_a_later_config_overrides_an_earlier_one_and_a_flag_both():
    settings = parse_settings(
        SETTINGS, ["--lora_r", "3", "--config", "gsm8k", "agrpo"], command="", description="", example=""
    )
    assert [settings[name] for name in ("task", "lora_alpha", "learning_rate", "lora_r")] == ["gsm8k", 64, 5e-6, 3]


def test_the_manuals_own_algorithm_trains_and_resumes_by_its_path(llada, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = (ROOT / "docs" / "extending.md").read_text().split("```")
    Path("own_method.py").write_text(next(block for block in blocks if "(Algorithm)" in block).removeprefix("python"))
    first = make_trainer(llada, "a", algorithm="own_method.py:LateSteps", save_strategy="steps", save_steps=1)
    first.train()
    second = make_trainer(llada, "b", algorithm=f"{tmp_path}/own_method.py:LateSteps")
    second.train("a/checkpoint-1")
    assert (
        largest_difference(trained_weights(first.model), trained_weights(second.model))
        == 0
        < logged(first, "grad_norm")[1]
    )
