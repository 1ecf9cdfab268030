"""What release 138ba78 computed, stored and exported still holds. `write.py` made the fixtures with its code."""

import json
from pathlib import Path

import pytest
import torch

from tests.release.support import assert_still_fits, shape_today, working_copy
from tests.release.write import EVAL, SEEDED, SFT, adapter_trainer, imported, seeded_log
from tests.tiny import largest_difference, trained_weights
from trl_papo import load_model
from trl_papo.cli.main import main
from trl_papo.report.runs import read_runs

V1 = Path(__file__).with_name("v1")
LOSSES, NAMES = (json.loads((V1 / f"{name}.json").read_text()) for name in ("losses", "names"))


@pytest.fixture
def stored(tmp_path):
    with working_copy(V1 / "stored", tmp_path) as folder:
        yield folder


@pytest.mark.parametrize("name", SEEDED)
def test_a_seeded_run_logs_the_releases_losses(checkpoints, tmp_path, name, monkeypatch):
    family, settings = SEEDED[name]
    if "confidence_threshold" in settings:  # rows that go apart draw other numbers; test_stream.py ties the two loops
        monkeypatch.setattr("trl_papo.sampling.sampler.has_small_steps", lambda *_: False)
    for key, values in seeded_log(checkpoints[family], tmp_path, **settings).items():
        assert values == pytest.approx(LOSSES[name][key], rel=1e-4, abs=1e-5), key


def test_a_checkpoint_from_the_middle_of_a_cycle_resumes_to_the_releases_weights(stored):
    ended = trained_weights(load_model("run"))
    assert largest_difference(trained_weights(load_model("run/checkpoint-1")), ended) > 1e-3
    trainer = adapter_trainer("run", rewards=lambda **_: pytest.fail("the stored cycle was rolled out again"))
    trainer.train("run/checkpoint-1")
    assert largest_difference(trained_weights(trainer.model), ended) < 1e-5
    (run,) = read_runs([stored / "run"])
    assert [line.step for line in run.log if "loss" in line.metrics] == [1, 2]


def test_an_sft_checkpoint_resumes_and_a_fresh_run_repeats_it(stored):
    ended = trained_weights(load_model("sft"))
    for name, flags in {"resumed": ["--resume_from_checkpoint", "sft/checkpoint-1"], "fresh": []}.items():
        assert main([*SFT.split(), "--output_dir", name, *flags]) == 0
        assert largest_difference(trained_weights(load_model(name)), ended) < 1e-5


def test_an_sdar_adapter_keeps_its_block_length_and_merges(stored):
    assert main(["merge", "--model_name_or_path", "run", "--output_dir", "merged"]) == 0
    assert load_model("run").config.block_length == load_model("merged").config.block_length == 2


def test_the_pickled_arguments_open(stored):
    run, sft = (torch.load(stored / name / "training_args.bin", weights_only=False) for name in ("run", "sft"))
    assert (type(run), run.block_length) == (imported("trl_papo.config.PAPOConfig"), 2)
    assert (type(sft), sft.max_length) == (imported("trl_papo.training.sft.MaskedSFTConfig"), 4096)


def test_records_and_results_open_whole_in_a_report(stored):
    run, sft = read_runs([stored / "run", stored / "sft"])
    assert (run.settings["lora_r"], len(run.log), len(run.evaluations), len(sft.log)) == (2, 3, 3, 3)
    assert [sample.summary.has_rollouts for sample in run.samples] == [True]
    assert main(["report", "run", "sft"]) == 0


def test_an_evaluation_continues_with_the_releases_completions(stored):
    file = stored / "run/eval/gsm8k/checkpoint-2-test-8.jsonl"
    lines = file.read_text().splitlines(keepends=True)
    file.write_text(lines[0])
    assert main(EVAL.split()) == 0
    assert file.read_text() == "".join(lines)


@pytest.mark.parametrize("path", NAMES)
def test_a_released_name_imports_from_where_it_did_and_takes_what_it_took(path, llada, tmp_path):
    assert_still_fits(NAMES[path], shape_today(path, llada, tmp_path))
