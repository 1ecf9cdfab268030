"""Sweeps as users run them: stopped, killed, shared among copies, extended, and taken on to a table and a model."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from tests.cli.test_sweep import write_small_sweep
from tests.journeys.commands import command, logits_in
from trl_papo.demo.pipeline import PAPO_SETTINGS, warm_start
from trl_papo.runs.sweep import swept_runs

pytestmark = pytest.mark.journey


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def start(*words):
    words = [sys.executable, "-m", "trl_papo", *map(str, words)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_for(path, process):
    while not Path(path).exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.02)


def table_of(sweep, *flags):
    command("report", sweep, *flags, output="table.csv")
    rows = csv.DictReader(Path("table.csv").read_text().splitlines())
    return [{name: cell for name, cell in row.items() if "equal time" not in name} for row in rows]  # clocks differ


def test_a_killed_sweep_is_finished_by_two_copies_with_the_table_of_an_unbroken_one():
    warm_start(Path("start"), 0, progress=False)
    settings = PAPO_SETTINGS | {"model_name_or_path": "start", "task": "trl_papo.demo.task.RunningTotals"}
    settings |= {"max_steps": 24, "per_device_train_batch_size": 64, "learning_rate": 5e-4, "eval_steps": 12}
    Path("demo.json").write_text(json.dumps(settings | {"save_strategy": "steps", "save_steps": 5}))
    Path("quick.yaml").write_text("per_device_eval_batch_size: 500")
    words = [
        "sweep",
        "--config",
        "demo.json",
        "--eval_config",
        "quick.yaml",
        "--vary",
        "algorithm=papo,diffu_grpo",
        "seed=0,1,2",
    ]
    command(*words, output_dir="unbroken")

    killed = start(*words, "--output_dir", "broken")
    wait_for("broken/algorithm-papo_seed-1/checkpoint-5", killed)  # the third run, in the middle of a cycle
    killed.kill()
    killed.communicate()
    assert [row["seeds"] + row["unfinished"] for row in table_of("broken")] == ["12", "12"]
    copies = [start(*words, "--output_dir", "broken") for _ in range(2)]
    said = [copy.communicate()[0] for copy in copies]
    assert [copy.returncode for copy in copies] == [0, 0], said
    assert not list(Path("broken").glob("*/earlier-*"))  # it was resumed, and not begun again
    trained = [text.count(": training;") for text in said]
    assert sum(trained) == 4 and min(trained) > 0, said

    table = table_of("broken", "--baseline", "papo")
    assert table == table_of("unbroken", "--baseline", "papo")
    assert all(row["seeds"] == "3" and row["test accuracy low"] != row["test accuracy high"] for row in table), table
    for run in swept_runs(Path("broken")):
        assert torch.equal(logits_in(run), logits_in(Path("unbroken", run.name)))


def test_a_sweep_is_stopped_mended_extended_and_handed_over(llada):
    words = [*write_small_sweep(llada), "--use_peft", "--run_name", "trial"]
    said = command(*words, "--vary", "num_generations=2,3", status=2)
    assert "num_generations=3: " in said and "Nothing was trained" in said and not Path("which").exists()
    plan = command(*words, "--vary", "max_steps=2,3", "seed=0,1", "--dry_run")
    assert next(line for line in plan.splitlines() if line.startswith("total")).split()[4:6] == ["10", "80"]
    assert not Path("which").exists()

    stopped = start(*words, "--vary", "max_steps=40")
    wait_for("which/max_steps-40/checkpoint-1", stopped)
    stopped.send_signal(signal.SIGTERM)
    assert "The same command continues" in stopped.communicate()[0] and stopped.returncode == 143
    assert "is saved" in Path("which/max_steps-40/sweep.log").read_text()

    Path("broken").touch()
    assert "1 of 2 runs failed" in command(*words, "--vary", "max_steps=40,3", status=2)
    Path("broken").unlink()
    said = command(*words, "--vary", "max_steps=40,3,2", devices_per_run=1)
    assert said.count(": training;") == 2 and "max_steps-40: " not in said
    assert [(row["max_steps"], row["seeds"], row["failed"]) for row in table_of("which")] == [
        (steps, "1", "0") for steps in ("2", "3", "40")
    ]

    run = Path("which").rename("moved") / "max_steps-3"
    assert json.loads((run / "records/run.json").read_text())["settings"]["run_name"] == "trial-max_steps-3"
    assert ": training;" not in command(*words, "--vary", "max_steps=40,3,2", output_dir="moved")
    command("report", "moved", output="report.html")
    command("merge", model_name_or_path=run, output_dir="merged")
    torch.testing.assert_close(logits_in("merged"), logits_in(run), atol=1e-4, rtol=0)


def test_whole_configs_are_varied_each_with_its_own_launcher_environment_and_rows(llada):
    words = write_small_sweep(llada)
    with Path("mine.py").open("a") as file:
        file.write("\nprint(os.getenv('WHO'), os.getenv('WORLD_SIZE'), file=open('seen', 'a'), flush=True)\n")
    Path("two.yaml").write_text("num_processes: 2\nuse_cpu: true\naccelerate_config: zero2\nenv: {WHO: two}\n")
    Path("all.yaml").write_text("validation_size: 0\n")
    said = command(*words, "--vary", "config=two.yaml,all.yaml")
    assert "No rows are held out to evaluate config-all.yaml on" in said
    assert set(Path("seen").read_text().splitlines()) == {"two None", "two 2", "None None"} and "WHO" not in os.environ
    assert [(row["config"], bool(row["validation reward"])) for row in table_of("which")] == [
        ("all.yaml", False),
        ("two.yaml", True),
    ]
