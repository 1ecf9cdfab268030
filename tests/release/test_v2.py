"""What release 425b67a stored and exported still holds. `write_v2.py` made the fixtures with its code."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.evaluation.support import forbid_loading
from tests.release.support import assert_still_fits, shape_today, working_copy
from tests.release.write_v2 import CONVERT, EVAL, IDS, MODELS, TRAIN
from tests.test_public_interface import current
from tests.tiny import largest_difference, trained_weights
from trl_papo import PAPOConfig, load_model
from trl_papo.cli.launch import CONFIGS
from trl_papo.cli.main import main
from trl_papo.cli.parsing.config_file import find_config
from trl_papo.report.runs import read_runs

V2 = Path(__file__).with_name("v2")
INTERFACE, NAMES = (json.loads((V2 / f"{name}.json").read_text()) for name in ("interface", "names"))
LOGITS = load_file(V2 / "stored" / "logits.safetensors")
each_run = pytest.mark.parametrize("run", TRAIN)


@pytest.fixture
def stored(tmp_path):
    with working_copy(V2 / "stored", tmp_path) as folder:
        yield folder


def weights(folder):
    return trained_weights(load_model(folder))


def updates(run):
    return {line.step: line.metrics for line in read_runs([run])[0].log if "loss" in line.metrics}


def assert_gives_logits(folder, name):
    torch.testing.assert_close(load_model(folder)(IDS).logits, LOGITS[name], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_releases_logits(stored, name):
    assert_gives_logits(name, name)


def test_a_conversion_gives_the_releases_model(stored):
    assert main([*CONVERT.split(), "--output_dir", "again"]) == 0
    assert_gives_logits("again", "converted")


def test_the_adapter_merges_to_its_logits(stored):
    assert main(["merge", "--model_name_or_path", "adapter", "--output_dir", "merged"]) == 0
    assert_gives_logits("merged", "adapter")


@each_run
def test_an_interrupted_run_resumes_to_the_weights_of_the_unbroken_one(stored, run, capsys):
    ended, middle = weights(run), weights(f"{run}/checkpoint-2")
    learned = [name for name in ended if run == "adapter" or ".experts." in name]
    assert learned and all((ended[name] - middle[name]).abs().max() > 1e-4 for name in learned)
    for path in (*Path(run).glob("*.safetensors"), *Path(run).glob("*config.json")):
        path.unlink()
    for name in ("checkpoint-4", "eval"):
        shutil.rmtree(Path(run, name))

    assert main([*TRAIN[run].split(), "--resume_from_checkpoint", "true"]) == 0
    assert largest_difference(weights(run), ended) < 1e-5
    assert list(updates(run)) == [1, 2, 3, 4]


@each_run
def test_a_runs_own_config_repeats_its_weights_and_logs_every_key_that_it_logged(stored, run):
    assert main(["train", "--config", f"{run}/records/config.yaml", "--output_dir", "again"]) == 0
    assert largest_difference(weights("again"), weights(run)) < 1e-5
    for released, now in zip(updates(run).values(), updates("again").values(), strict=True):
        assert released.keys() <= now.keys()
        assert now["loss"] == pytest.approx(released["loss"], abs=1e-4)


def evaluated(run):
    completions = {path.name: path.read_text() for path in Path(run).glob("eval/*/*.jsonl")}
    return completions, read_runs([run])[0].evaluations


@each_run
def test_stored_completions_are_accepted_and_score_as_they_did(stored, run, monkeypatch):
    released = evaluated(run)
    forbid_loading(monkeypatch)
    assert main(EVAL[run].split()) == 0
    assert evaluated(run) == released


@each_run
def test_an_evaluation_continues_with_the_releases_completions(stored, run):
    released = evaluated(run)
    for file in Path(run).glob("eval/*/*.jsonl"):
        file.write_text(file.read_text().splitlines(keepends=True)[0])
    assert main(EVAL[run].split()) == 0
    assert evaluated(run) == released


def test_records_and_results_open_whole_in_a_report(stored):
    runs = read_runs([stored / run for run in TRAIN])
    assert [(run.settings["max_steps"], len(run.log), len(run.evaluations)) for run in runs] == [(4, 5, 4), (4, 5, 3)]
    assert [sample.summary.has_rollouts for run in runs for sample in run.samples] == [True] * 4
    assert main(["report", *TRAIN]) == 0 and Path("report.html").exists()


@each_run
def test_the_pickled_arguments_open(run):
    arguments = torch.load(V2 / "stored" / run / "training_args.bin", weights_only=False)
    assert (type(arguments), arguments.num_iterations) == (PAPOConfig, 3)


@pytest.mark.parametrize("path", NAMES)
def test_a_released_name_imports_from_where_it_did_and_takes_what_it_took(path, llada, tmp_path):
    assert_still_fits(NAMES[path], shape_today(path, llada, tmp_path))


def test_every_released_command_flag_and_config_field_is_there_with_its_default(capsys):
    now = current(capsys)
    for config in ("SamplingConfig", "PAPOConfig"):
        assert {name: now[config][name] for name in INTERFACE[config]} == INTERFACE[config]
    for command, flags in INTERFACE["commands"].items():
        assert set(flags) <= set(now["commands"][command]), command


def test_every_released_recipe_and_launcher_is_found_by_its_name():
    assert [find_config(name).stem for name in INTERFACE["recipes"]] == INTERFACE["recipes"]
    assert set(INTERFACE["accelerate_configs"]) <= set(CONFIGS)
