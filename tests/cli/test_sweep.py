"""A sweep's combinations, folders and devices, and a small real one."""

import csv
import json
from pathlib import Path

import pytest

from tests.journeys.commands import command
from trl_papo.cli import sweep
from trl_papo.cli.parsing.options import options_of
from trl_papo.cli.sweeping import lanes
from trl_papo.cli.sweeping.combinations import combine, read_varied
from trl_papo.cli.sweeping.folders import claimed, find_folders
from trl_papo.errors import PapoError
from trl_papo.runs.sweep import SweptRun

OPTIONS = options_of(sweep.SETTINGS)


def combinations(*words, flags=""):
    return combine(flags.split(), read_varied(list(words), OPTIONS), OPTIONS, ["vary"])


@pytest.mark.parametrize(
    ("words", "values"),
    [
        (["learning-rate=1e-3,", "3e-4"], {"learning_rate": [0.001, 0.0003]}),
        (
            ["use_peft=true,no", "top_k=5,7", "min_p=null,0.1"],
            {"use_peft": [True, False], "top_k": [5, 7], "min_p": [None, 0.1]},
        ),
        (["reward_funcs=a.py:f,[a.py:f,a.py:g]"], {"reward_funcs": [["a.py:f"], ["a.py:f", "a.py:g"]]}),
        (['prompt_template="Q: {q}, x=1","{q}?"'], {"prompt_template": ["Q: {q}, x=1", "{q}?"]}),
        (['algorithm_kwargs={"a": 1, "b": 2},{}'], {"algorithm_kwargs": [{"a": 1, "b": 2}, {}]}),
        (["algorithm_kwargs.decay=0.5,fast"], {"algorithm_kwargs.decay": [0.5, "fast"]}),
        (["config=papo,[gsm8k_fast,agrpo]"], {"config": ["papo", ["gsm8k_fast", "agrpo"]]}),
        (["max_steps=10,1000"], {"max_steps": [10, 1000]}),
    ],
)
def test_values_are_read_in_their_settings_type(words, values):
    assert read_varied(words, OPTIONS) == values


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "nothing to vary"),
        (["seed=0", "1"], "NAME=A,B"),
        (["seed="], "NAME=A,B"),
        (["sead=0,1"], "Did you mean 'seed'"),
        (["seed=0,x"], "whole number"),
        (["seed=0,,1"], "cannot be read as values"),
        (["seed=0", "seed=1"], "twice"),
        (["max_steps=1,000"], "without them"),
        (["output_dir=a,b"], "cannot be varied"),
        (["beta.x=1,2"], "no mapping"),
        (["prompt_template={q} is"], "double quotes"),
        (["config=papo,agpro"], "Did you mean 'agrpo'"),
        (["learning_rate=1e-3,0.001"], "give the same settings"),
        ([f"{name}={','.join(map(str, range(1, 31)))}" for name in ("seed", "max_steps", "lora_r")], "27,000"),
    ],
)
def test_what_cannot_be_varied_is_refused_with_the_cause(words, message):
    with pytest.raises(PapoError, match=message):
        combinations(*words)


def test_a_varied_config_follows_the_others_and_yields_to_flags_and_varied_values():
    found = combinations("config=papo,agrpo", "seed=0,1", "beta=0.5", flags="--config gsm8k --lora_r 3 --beta 9")
    assert [str(each) for each in found[:2]] == ["config=papo seed=0 beta=0.5", "config=agrpo seed=0 beta=0.5"]
    names = ("task", "algorithm", "max_completion_length", "lora_r", "beta", "seed", "output_dir")
    assert [found[3].settings.get(name) for name in names] == ["gsm8k", "agrpo", 384, 3, 0.5, 1, None]


def test_one_key_of_a_mapping_is_varied_and_the_others_stay():
    first, _ = combinations("algorithm_kwargs.a=1,2", flags='--algorithm_kwargs {"a":0,"b":5}')
    assert first.settings["algorithm_kwargs"] == {"a": 1, "b": 5}


def test_every_combination_has_a_plain_folder_of_its_own(tmp_path):
    texts = ["../up", "a/up", "a b", "a_b", "A_B", "é", "x" * 300, "x" * 301]
    folders = find_folders(tmp_path, combinations(f"system_prompt={json.dumps(texts)[1:-1]}", "seed=0"))
    assert len({folder.name.casefold() for folder in folders}) == len(texts)
    assert all(folder.parent == tmp_path and folder.name.isascii() and len(folder.name) < 130 for folder in folders)
    assert folders[3].name == "system_prompt-a_b_seed-0"


def begin(folder, *words, flags=""):
    found = combinations(*words, flags=flags)
    folders = find_folders(folder, found)
    for own, combination in zip(folders, found, strict=True):
        with claimed(own, combination):
            pass
    return [each.name for each in folders]


def test_a_run_is_known_by_its_settings_whatever_the_command_calls_it(tmp_path):
    assert begin(tmp_path, "seed=0", flags="--beta 0.1") == ["seed-0"]
    assert begin(tmp_path, "beta=0.1,0.2", "seed=0", flags="--save_steps 5") == ["seed-0", "beta-0.2_seed-0"]
    assert begin(tmp_path, "seed=0", "beta=2e-1") == ["beta-0.2_seed-0"]
    with pytest.raises(PapoError, match="seed-0 was begun with beta=0.1, and this command has beta=0.3"):
        begin(tmp_path, "seed=0", flags="--beta 0.3")


def test_a_folder_that_is_not_the_sweeps_is_left_alone(tmp_path):
    (tmp_path / "seed-1").mkdir()
    (tmp_path / "seed-1/mine.txt").write_text("mine")
    with pytest.raises(PapoError, match="seed-1 exists and has no sweep.json"):
        begin(tmp_path, "seed=0,1")
    (tmp_path / "checkpoint-5").mkdir()
    with pytest.raises(PapoError, match="holds a single run"):
        begin(tmp_path, "seed=0")
    assert not (tmp_path / "seed-0").exists()


def test_one_copy_at_a_time_holds_a_run(tmp_path):
    (combination,) = combinations("seed=0")
    with claimed(tmp_path, combination) as first, claimed(tmp_path, combination) as second:
        assert first is not None and second is None
    with claimed(tmp_path, combination) as later:
        assert later == first


def test_gpus_are_divided_among_the_runs(monkeypatch):
    monkeypatch.setattr(lanes, "visible_gpus", lambda _: 5)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3,GPU-a,6,7")
    assert lanes.share_devices(2, {}) == [{"CUDA_VISIBLE_DEVICES": names} for names in ("2,3", "GPU-a,6")]
    with pytest.raises(PapoError, match="from 1 to 5, the number of GPUs"):
        lanes.share_devices(6, {})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "needs a folder"),
        ("--output_dir s --resume_from_checkpoint runs/checkpoint-1", "its own checkpoints"),
        ("--output_dir s --push_to_hub --hub_model_id me/one", "one hub_model_id"),
        ("--output_dir s --vary data_seed=-1", "data_seed must be from 0"),
    ],
)
def test_what_runs_cannot_share_is_refused(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in command("sweep", "--vary", "seed=0,1", *flags.split(), status=2)
    assert not list(tmp_path.iterdir())


REWARD = """
import os

def size(completions, trainer_state, **_):
    if trainer_state.max_steps == 3 and trainer_state.global_step == 1 and os.path.exists("broken"):
        raise RuntimeError("the reward broke")
    return [sum(map(ord, each)) % 17 / 17 for each in completions]
"""


def write_small_sweep(llada):
    """Write the files of a sweep in the working folder, and give the start of its command."""
    Path("rows.txt").write_text("".join(f"add {n} and 1\n" for n in range(40)))
    Path("mine.py").write_text(REWARD)
    Path("run.yaml").write_text(
        f"model_name_or_path: {llada}\ndataset_name: rows.txt\nreward_funcs: [mine.py:size]\nas_chat: false\n"
        "max_completion_length: 4\nmax_steps: 2\nsave_steps: 1\nlearning_rate: 1e-2\noutput_dir: which\n"
    )
    return ["sweep", "--config", "run.yaml"]


def test_a_run_that_fails_stops_no_other_and_is_shown(llada, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = write_small_sweep(llada)
    Path("broken").touch()
    said = command(*words, "--vary", "max_steps=3,2", "seed=0,1", status=2)
    assert "2 of 4 runs failed" in said and said.count("FAILED: train:") == 2 and "the reward broke" in said
    assert said.count("will also score half-formed") == 1
    command("report", "which", output="table.csv")
    whole, broken = csv.DictReader(Path("table.csv").read_text().splitlines())
    assert [broken[name] for name in ("max_steps", "seeds", "failed")] == ["3", "0", "2"]
    folders = sorted(Path("which").iterdir())
    results = [json.loads((folder / "eval/rewards/results.json").read_text())["results"] for folder in folders[:2]]
    assert float(whole["validation reward"]) == pytest.approx(
        sum(own[-1]["reward"]["mean"] for own in results) / 2, 1e-5
    )
    assert [SweptRun.read(folder).is_trained for folder in folders] == [True, True, False, False]


def test_an_evaluation_that_no_table_would_take_is_refused(llada, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("few.yaml").write_text("limit: 2")
    said = command(*write_small_sweep(llada), "--vary", "seed=0,1", eval_config="few.yaml", status=2)
    assert "few.yaml has limit" in said and not Path("which").exists()
