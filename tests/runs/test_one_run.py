"""A run's folder can be moved, is always one run, and leaves the user's files alone."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests.journeys.commands import command, logits_in, stopped, warnings_in
from tests.shared import CHECKPOINTS
from tests.tiny import make_trainer
from trl_papo import PAPOTrainer, load_model
from trl_papo.cli import generate
from trl_papo.errors import PapoError
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.model_files import LIST_FILE

MINE = ("vocabulary_quiz.json", "tokenizer_notes.json", "classifier.model", "vocab.txt", "config.json", "latest")
MINE += ("report.html", "evaluation/results.json", "records/patients.csv", "adapter_model.md", "global_step_notes/a")
MINE += ("completions/completions_mine.parquet", "runs/mine/events.out.tfevents.1", "checkpoint-1-notes/a")


def test_a_project_is_moved_whole_and_its_run_goes_on(train, tmp_path, monkeypatch):
    shutil.copytree(CHECKPOINTS / "llada", "base")
    train(model_name_or_path="base", use_peft=True)
    command("eval", model_name_or_path="run", with_start=True)
    before = logits_in("run/checkpoint-1")
    (tmp_path / "project").rename(tmp_path / "elsewhere")
    monkeypatch.chdir(tmp_path)

    said = command("train", config="elsewhere/run/records/config.yaml", resume_from_checkpoint=True, max_steps=3)
    said += command("eval", model_name_or_path="elsewhere/run", with_start=True)
    assert warnings_in(said) == [] and "checkpoint-3, validation" in said and "checkpoint-2, validation" not in said
    assert logits_in("elsewhere/run/checkpoint-1").equal(before)


def test_a_renamed_run_finds_the_data_in_it_and_its_results(train):
    os.mkdir("run")
    train(dataset_name=shutil.move("rows.csv", "run"), save_strategy="no")
    command("eval", model_name_or_path="run")
    os.rename("run", "renamed")
    assert "row/s" not in command("eval", model_name_or_path="renamed")  # nothing is decoded again
    (result,) = json.loads(Path("renamed/eval/rewards/results.json").read_text())["results"]
    assert result["model"] == "renamed"


@pytest.mark.parametrize("has_list", [True, False], ids=["today", "stored"])
def test_a_users_files_are_neither_uploaded_nor_moved(train, has_list):
    train(use_peft=True, max_steps=1)
    mine = [name for name in MINE if has_list or name != "vocab.txt"]
    if not has_list:
        Path("run", LIST_FILE).unlink()
    for name in mine:
        Path("run", name).parent.mkdir(exist_ok=True, parents=True)
        Path("run", name).write_text("{}")
    assert not set(mine) & set(RunFolder(Path("run")).published())
    train(use_peft=True, save_total_limit=1)
    assert [name for name in mine if not Path("run", name).exists()] == []
    assert logits_in("run/earlier-1").isfinite().all()


def test_a_users_file_under_a_name_that_the_run_needs_is_set_aside(train):
    os.mkdir("run")
    for name in ("config.json", "README.md"):
        Path("run", name).write_text("---\ntitle: mine\n---")
    train(max_steps=1)
    kept = {path.name: path.read_text() for path in Path("run").glob("earlier-*/*")}
    assert kept == dict.fromkeys(("config.json", "README.md"), "---\ntitle: mine\n---")


def test_the_lock_lasts_through_the_final_save(train, monkeypatch):
    save, second = PAPOTrainer.save_model, []

    def slow_save(trainer, output_dir=None, _internal_call=False):
        if not _internal_call:
            second.append(train(algorithm="espo", status=2))
        save(trainer, output_dir, _internal_call)

    monkeypatch.setattr(PAPOTrainer, "save_model", slow_save)
    train(max_steps=1)
    assert "Another run is training" in second[0]


def test_a_script_does_not_save_over_a_run_that_came_after_its_own(llada, tmp_path):
    first, second = (make_trainer(llada, tmp_path, max_steps=1, seed=seed) for seed in (1, 2))
    first.train()
    with pytest.warns(UserWarning, match="held an earlier run"):
        second.train()
    second.save_model()
    with pytest.raises(PapoError, match="Another run has trained in .* was saved in"):
        first.save_model()
    for trainer, folder in ((first, *tmp_path.glob("other-run-*")), (second, tmp_path)):
        assert load_model(folder).get_output_embeddings().weight.equal(trainer.model.get_output_embeddings().weight)


def test_a_final_model_that_is_missing_or_older_than_a_checkpoint_is_not_taken_in_silence(train):
    stopped(1, *train.args, **train.keywords, use_peft=True)
    assert "checkpoint-1 is used" in command("generate", model_name_or_path="run", prompt="a")
    assert "run/checkpoint-1" in train(model_name_or_path="run", output_dir="next", status=2)
    train(use_peft=True, resume_from_checkpoint=True)
    assert warnings_in(command("generate", model_name_or_path="run", prompt="a")) == []

    stopped(3, *train.args, **train.keywords | {"max_steps": 9}, use_peft=True, resume_from_checkpoint=True)
    assert "run/checkpoint-3" in command("generate", model_name_or_path="run", prompt="a")
    assert "run/checkpoint-3" in command("merge", model_name_or_path="run", output_dir="merged")
    with pytest.warns(UserWarning, match="is from update 2.*checkpoint-3"):
        load_model("run")


def test_eval_passes_over_a_checkpoint_that_training_deletes_meanwhile(train):
    train(max_steps=3)
    delete = "import shutil\ndef r(completions, **_):\n    shutil.rmtree('run/checkpoint-2', ignore_errors=True)\n"
    Path("late.py").write_text(delete + "    return [0.0] * len(completions)\n")
    said = command("eval", model_name_or_path="run", reward_funcs="late.py:r")
    assert "checkpoint-2 has been deleted meanwhile" in said and "checkpoint-3  validation" in said


def test_generate_takes_the_runs_canvas_unless_a_flag_says_otherwise(train, monkeypatch):
    train(max_steps=1, max_completion_length=6, block_length=3, diffusion_steps=2)
    seen, decode = [], generate.decode
    monkeypatch.setattr(generate, "decode", lambda *args: seen.append(args[4]) or decode(*args))
    for flags in ({}, {"diffusion_steps": 6}, {"max_completion_length": 8}):
        command("generate", model_name_or_path="run", prompt="a", **flags)
    canvases = [(each.max_completion_length, each.block_length, each.diffusion_steps) for each in seen]
    assert canvases == [(6, 3, 2), (6, 3, 6), (8, None, None)]
