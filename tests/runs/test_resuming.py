"""A resume compares every setting, and accounts for every weight."""

import json
import os
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.journeys.commands import command, logits_in, stopped, warnings_in
from tests.journeys.families import write_data
from tests.shared import CHECKPOINTS
from trl_papo.report.runs import read_runs
from trl_papo.runs.checkpoints import MANIFEST

RESUME = {"resume_from_checkpoint": True, "max_steps": 2}
LORA = {"use_peft": True, "lora_target_modules": ["q_proj", "k_proj"]}


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("first", "changes"),
    [
        (
            LORA,
            {
                "target_modules": {"lora_target_modules": ["q_proj", "v_proj"]},
                "lora_alpha": {"lora_alpha": 256},
                "use_rslora": {"use_rslora": True},
                "block_length": {"block_length": 2},
                "mask_token_id": {"mask_token_id": 250},
                "optim": {"optim": "sgd"},
                "use_peft": {"use_peft": False},
            },
        ),
        ({"block_length": 2}, {"block_length": {"block_length": "null"}}),
    ],
)
def test_a_setting_that_changes_what_the_weights_mean_is_refused(train, first, changes):
    first = first | {"model_name_or_path": CHECKPOINTS / "sdar"}
    train(**first, max_steps=1)
    for name, change in changes.items():
        assert f"was saved with {name}=" in train(**first | change, **RESUME, status=2)
    assert not Path("run/earlier-1").exists()


@pytest.mark.parametrize("is_stored_run", [False, True])
def test_any_other_setting_that_matters_is_named_and_none_that_does_not(train, is_stored_run):
    train(**LORA, max_steps=1, weight_decay=0.1)
    if is_stored_run:
        edit_json(Path("run/checkpoint-1", MANIFEST), lambda manifest: manifest.pop("settings"))
    Path("rows.csv").write_text(Path("rows.csv").read_text().replace("\nadd", "0\nadd").replace("answer0", "answer"))
    changed = {"temperature": 0.5, "epsilon": 0.3, "lora_dropout": 0.2, "learning_rate": 0.5, "weight_decay": 0.5}
    (warning,) = warnings_in(train(**LORA, **RESUME, **changed, logging_steps=7, save_total_limit=5))
    assert all(name in warning for name in changed) and "rows have changed" in warning
    assert not any(name in warning for name in ("logging_steps", "save_total_limit", "max_steps"))

    assert "weight_decay stays 0.1" in warning
    assert torch.load("run/checkpoint-2/optimizer.pt")["param_groups"][0]["weight_decay"] == 0.1
    assert json.loads(Path("run/records/run.json").read_text())["settings"]["weight_decay"] == 0.1


def test_a_longer_run_is_named_where_it_changes_the_schedule(train):
    train(max_steps=1, lr_scheduler_type="linear")
    assert "max_steps was 1 and is now 2" in train(**RESUME, lr_scheduler_type="linear")


@pytest.mark.parametrize(
    ("model", "settings", "file", "part"),
    [
        ("llada", {}, "model.safetensors", "q_proj"),
        ("llada2-moe", {}, "model.safetensors", "query_key_value"),
        ("llada", LORA, "adapter_model.safetensors", "lora_B"),
        ("llada", {"beta": 0.1, "sync_ref_model": True}, "papo_reference.safetensors", "q_proj"),
    ],
)
def test_a_weight_that_is_left_unread_or_unused_stops_the_run(train, model, settings, file, part):
    settings = settings | {"model_name_or_path": CHECKPOINTS / model}
    train(**settings, max_steps=1)
    path = Path("run/checkpoint-1", file)
    whole = {name: weight.clone() for name, weight in load_file(path).items()}
    taken = next(name for name in whole if part in name)
    less = {name: weight for name, weight in whole.items() if name != taken}
    for weights, named in ((less, part), (whole | {"model.stray.weight": torch.ones(2, 2)}, "stray")):
        save_file(weights, path, {"format": "pt"})
        edit_json(path.with_name(MANIFEST), lambda manifest: manifest["files"].update({file: path.stat().st_size}))
        assert named in train(**settings, **RESUME, status=2).splitlines()[-1]


def test_sft_that_is_stopped_when_an_evaluation_is_due_makes_it_up_and_equals_the_unbroken_run(tmp_path):
    settings = {"model_name_or_path": CHECKPOINTS / "llada", "dataset_name": write_data(tmp_path), "max_steps": 3}
    settings |= {"eval_strategy": "steps", "eval_steps": 1, "validation_size": 2, "learning_rate": 1e-2}
    command("sft", **settings, output_dir=tmp_path / "whole")
    stopped(1, "sft", **settings, output_dir=tmp_path / "resumed")
    command("sft", **settings, output_dir=tmp_path / "resumed", resume_from_checkpoint=True)
    logs = [json.loads((tmp_path / run / "trainer_state.json").read_text()) for run in ("whole", "resumed")]
    whole, resumed = ([line["eval_loss"] for line in log["log_history"] if "eval_loss" in line] for log in logs)
    assert len(whole) == 3 and resumed == whole
    assert logits_in(tmp_path / "resumed").equal(logits_in(tmp_path / "whole"))


def test_a_moved_run_keeps_its_best_checkpoint_and_a_users_copy_of_another(train):
    best = {"eval_strategy": "steps", "eval_steps": 1, "per_device_eval_batch_size": 4, "save_total_limit": 2}
    best |= {"load_best_model_at_end": True, "reward_funcs": "tests.journeys.commands.best_at_first"}
    train(**best)
    first = logits_in("run/checkpoint-1")
    os.rename("run", "moved")
    Path("moved/checkpoint-2-backup").mkdir()
    best |= RESUME | {"output_dir": "moved"}
    for steps, limit, kept in ((4, 2, ["1", "2-backup", "4"]), (5, 1, ["1", "2-backup"])):
        assert warnings_in(train(**best | {"max_steps": steps, "save_total_limit": limit})) == []
        assert sorted(path.name.partition("-")[2] for path in Path("moved").glob("checkpoint-*")) == kept
        assert logits_in("moved").equal(first)


def test_a_resumed_run_logs_the_evaluations_of_an_unbroken_one(tmp_path):
    settings = {"model_name_or_path": CHECKPOINTS / "llada", "dataset_name": write_data(tmp_path), "max_steps": 3}
    settings |= {"reward_funcs": "tests.journeys.commands.varied", "max_completion_length": 4, "validation_size": 2}
    settings |= {"eval_on_start": True, "eval_strategy": "steps", "eval_steps": 2, "output_dir": tmp_path / "run"}
    stopped(1, "train", **settings)
    command("train", **settings, resume_from_checkpoint=True)
    (run,) = read_runs([tmp_path / "run"])
    assert [line.step for line in run.log if "eval_reward" in line.metrics] == [0, 2, 3]
