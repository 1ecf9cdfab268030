"""The study's tasks are ordinary tasks: each goes from a random model through SFT and a sweep to a merged model."""

import runpy
import sys

import pytest
import yaml

from tests.journeys.commands import command
from tests.shared import ROOT
from trl_papo.tasks import TaskOptions, get_task

STUDY = "examples/study"
SOLVED = {"chain": ("1120", "1211"), "order": (">1 >2 1 <1", "1012"), "repeats": ("0011120", "0120")}


def settings_of(name):
    return yaml.safe_load((ROOT / STUDY / f"{name}.yaml").read_text())


@pytest.fixture(autouse=True)
def in_the_project(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("name", SOLVED)
def test_a_task_has_one_right_answer_a_careless_teacher_and_separate_splits(name):
    task, (problem, answer) = get_task(TaskOptions(settings_of(name)["task"])), SOLVED[name]
    right, wrong = task.grade([{"problem": problem}] * 2, [answer, answer[:-1]])
    assert (right.verified, right.paper, wrong.verified) == (1, 1, 0)
    assert wrong.paper == pytest.approx(6 / 7 if name == "repeats" else 0)  # 3 digits match, of 4 and of 3

    records = task.records("train")[:500]
    taught = task.grade([each.values for each in records], list(map(task.worked_reply, records)))
    assert 0 < sum(each.verified for each in taught) < 250

    tuning = get_task(TaskOptions(settings_of(name)["task"], dataset_config="tuning")).problems_of("validation")
    parts = [tuning, *map(task.problems_of, ("train", "validation", "test"))]
    assert len(set().union(*parts)) == sum(map(len, parts)) == 21_400


@pytest.mark.journey
@pytest.mark.parametrize("name", SOLVED)
def test_a_task_goes_from_a_random_model_to_a_table(name, tmp_path, monkeypatch):
    own, (random, start, runs) = settings_of(name), (tmp_path / each for each in ("random", "start", "runs"))
    monkeypatch.setattr(sys, "argv", ["toy.py", str(random), "0"])
    runpy.run_path(f"{STUDY}/toy.py", run_name="__main__")
    taught = {"task": own["task"], "max_completion_length": own["max_completion_length"], "max_steps": 2}
    command("sft", "--config", f"{STUDY}/start.yaml", **taught, model_name_or_path=random, output_dir=start)

    configs = ["--config", f"{STUDY}/study.yaml", f"{STUDY}/{name}.yaml", "--vary", "config=papo,papo_committed"]
    sizes = {"max_steps": 4, "num_iterations": 2, "eval_steps": 2, "validation_size": 4}
    command("sweep", *configs, **sizes, eval_config=f"{STUDY}/eval.yaml", model_name_or_path=start, output_dir=runs)
    command("report", runs, baseline="config=papo", output=tmp_path / "table.md")
    table = (tmp_path / "table.md").read_text()
    assert all(text in table for text in ("papo_committed", "test accuracy", "in equal time"))

    command("merge", model_name_or_path=runs / "config-papo_committed", output_dir=tmp_path / "merged")
    assert (tmp_path / "merged/config.json").exists()
