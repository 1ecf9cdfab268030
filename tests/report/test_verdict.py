"""The headline sets only a fair pair of scores against each other."""

import dataclasses
import json
import os
import shlex
from pathlib import Path

import pytest

from tests.report.runs import record, result, write_evaluation, write_json, write_state
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.report.evaluations import AS_TRAINED, DECODING
from trl_papo.report.pairs import final_evaluations
from trl_papo.report.passes import passes_panels
from trl_papo.report.runs import read_runs
from trl_papo.report.verdict import verdict
from trl_papo.runs.records import RunRecorder

SETTINGS = {"model_name_or_path": "me/model", "task": "gsm8k", "algorithm": "papo", "max_completion_length": 256}
START, LAST = result(0, 0.2), result(4, 0.6)
STORED = Path(__file__).parents[1] / "release/v2/stored"


@pytest.fixture
def run(tmp_path):
    """Four updates, with a held-out score in the log at the start alone."""
    return record(tmp_path / "run", SETTINGS)


def said(folder):
    return verdict(read_runs([folder])[0])


def pair(folder):
    change = said(folder).change
    return change and (change.before.mean, change.after.mean)


def logging(folder, lines, settings=SETTINGS, first_step=0):
    recorder = RunRecorder(folder)
    recorder.start(settings, first_step)
    for step, metrics in lines:
        recorder.log(step, metrics)
    return folder


def test_one_sentence_gives_before_after_and_prompt_blind_and_the_source_is_named(run):
    write_evaluation(run / "eval/gsm8k", START, result(4, 0.6, blind=0.07))
    found = said(run)
    assert found.headline == (
        "Accuracy on 100 test problems of gsm8k went from 20.0% at the start to 60.0% at update 4; "
        "a prompt-blind reply gets at least 7.0%."
    )
    assert (found.change.source, found.cautions, found.remedy) == (
        "From eval/gsm8k/results.json: length 256.",
        [],
        None,
    )


@pytest.mark.parametrize(
    ("after", "blind", "caution"),
    [(0.6, 0.6, "does not beat"), (0.6, 0.58, "within the trained"), (0.2, 0, "no better"), (0.25, 0, "overlap")],
)
def test_what_speaks_against_the_headline_is_said(run, after, blind, caution):
    write_evaluation(run / "eval/gsm8k", START, result(4, after, blind=blind))
    (only,) = said(run).cautions
    assert caution in only


def test_the_plain_evaluation_of_the_runs_own_task_comes_before_the_alphabetically_first(run):
    write_evaluation(run / "eval/a", result(0, 0.1), result(4, 0.9), temperature=0.7)
    write_evaluation(run / "eval/countdown", result(0, 0.1, rows="c"), result(4, 0.8, rows="c"), task="countdown")
    longer = [result(step, 0.5, length=512) for step in (0, 4)]
    write_evaluation(run / "eval/gsm8k", result(4, 0.7, "validation"), *longer, START, LAST)
    assert pair(run) == (0.2, 0.6)
    assert [each.score.mean for each in final_evaluations(read_runs([run])[0])] == [0.6, 0.5, 0.7, 0.9, 0.8]


@pytest.mark.parametrize(
    ("results", "settings", "reason"),
    [
        ([START, LAST], {"limit": 100}, "a trial"),
        ([START | {"stale": True}, LAST], {}, "stale"),
        ([START, LAST | {"stale": True}], {}, "stale"),
        ([START, result(2, 0.6)], {}, "not of the last weights"),
        ([START, LAST | {"scored_by": "other"}], {}, "scored by the same version"),
        ([START, LAST | {"rows": "other"}], {}, "no result on the same rows"),
        ([START, LAST | {"decoding": {"diffusion_steps": 8}}], {}, "under the same decoder"),
        ([START, LAST | {"num_generations": 4}], {}, "under the same decoder"),
        ([result(2, 0.2), LAST], {}, "is 60.0% at update 4"),
    ],
)
def test_an_unfair_pair_gives_a_reason_and_a_command_but_no_change(run, results, settings, reason):
    write_evaluation(run / "eval/gsm8k", *results, **settings)
    found = said(run)
    assert found.change is None and reason in " ".join(found.cautions) and "--with_start" in found.remedy.command


def test_a_pair_may_lie_in_two_folders_unless_one_is_of_another_runs_model(run, tmp_path):
    write_evaluation(run / "eval/gsm8k", START, model_name_or_path=str(run))
    write_evaluation(run / "eval/more", LAST, model_name_or_path=str(run))
    assert pair(run) == (0.2, 0.6) and "eval/gsm8k/results.json and eval/more/" in said(run).change.source
    write_evaluation(run / "eval/more", LAST, model_name_or_path=str(tmp_path))
    assert pair(run) is None


def test_a_checkpoint_chosen_on_validation_counts_on_test_rows_only(run):
    choice = [result(0, 0.1, "validation"), result(2, 0.9, "validation"), result(4, 0.5, "validation")]
    write_evaluation(run / "eval/gsm8k", *choice)
    assert pair(run) == (0.1, 0.5)
    write_evaluation(run / "eval/gsm8k", *choice, START, result(2, 0.7))
    assert pair(run) == (0.2, 0.7) and "chosen on validation" in said(run).change.source
    write_evaluation(run / "eval/gsm8k", *choice, result(1, 0.3, "validation"), START, result(1, 0.7))
    assert pair(run) == (0.1, 0.5)  # validation did not choose that one


@pytest.mark.parametrize(("later", "expected"), [(5, (0.2, 0.7)), (-5, None)])
def test_a_choice_that_left_out_the_last_weights_counts_if_training_had_ended(run, later, expected):
    write_evaluation(run / "eval", result(1, 0.3, "validation"), result(2, 0.9, "validation"), START, result(2, 0.7))
    os.utime(run / "eval/results.json", (0, (run / "records/log.jsonl").stat().st_mtime + later))
    assert pair(run) == expected


def test_the_best_model_is_not_scored_on_the_rows_that_picked_it(tmp_path):
    lines = [(step, {"eval_accuracy": score}) for step, score in [(0, 0.1), (2, 0.9), (4, 0.5), (4, 0.9)]]
    run = logging(tmp_path, lines, SETTINGS | {"load_best_model_at_end": True})
    write_evaluation(run / "eval", result(0, 0.1, "validation"), result(4, 0.9, "validation", model="final"))
    assert pair(run) == (0.1, 0.5)


def test_a_killed_runs_last_checkpoint_stands_for_it(run):
    (run / "checkpoint-2").mkdir()
    write_evaluation(run / "eval/gsm8k", START, result(2, 0.6))
    assert pair(run) == (0.2, 0.6) and "gone on to update 4" in said(run).cautions[0]


def test_the_checkpoint_that_a_run_was_resumed_from_is_not_its_start(tmp_path):
    lines = [(2, {"eval_accuracy": 0.4}), (4, {"eval_accuracy": 0.6})]
    run = logging(tmp_path, lines, SETTINGS | {"model_name_or_path": "/old/checkpoint-2"}, first_step=2)
    write_evaluation(run / "eval/gsm8k", START, LAST)
    assert pair(run) is None and said(run).remedy.command is None


def test_the_whole_training_file_is_no_test_set(tmp_path):
    (data := tmp_path / "rows.csv").touch()
    run = record(tmp_path / "run", SETTINGS | {"dataset_name": str(data), "train_rows": 90})
    write_evaluation(run / "eval/gsm8k", START, LAST, dataset_name=str(data))
    assert pair(run) is None


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ([(0, {"eval_accuracy": 0.1}), (100, {"eval_accuracy": 0.5})], (0.1, 0.5)),
        ([(0, {"eval_reward": 1, "eval_loss": 0}), (100, {"eval_reward": 2, "eval_loss": 0.1})], (1, 2)),
        ([(0, {"eval_loss": 3}), (100, {"eval_loss": 2})], (3, 2)),
        ([(1, {"eval_accuracy": 0.1}), (100, {"eval_accuracy": 0.5})], None),
        ([(0, {"eval_accuracy": 0.1}), (50, {"eval_accuracy": 0.5}), (100, {"reward": 1})], None),
        ([(0, {"eval_loss": 3}), (100, {"eval_loss": 2, "reward": 1})], None),
        ([(0, {"reward": 0, "loss": 1}), (100, {"reward": 1, "loss": 0})], None),
        ([(step, {"eval_reward": 1, f"eval_rewards/r{step}/mean": 1}) for step in (0, 100)], None),
    ],
)
def test_the_log_gives_a_pair_only_of_held_out_scores_at_the_start_and_the_end(tmp_path, lines, expected):
    write_state(tmp_path, [{"step": step, **metrics} for step, metrics in lines])
    assert pair(tmp_path) == expected


def test_a_logged_pair_says_that_prompt_blind_is_unknown_and_how_to_get_it(tmp_path):
    run = logging(tmp_path / "it's a $run", [(0, {"eval_accuracy": 0.1}), (4, {"eval_accuracy": 0.5})])
    (run / "records/config.yaml").write_text("task: gsm8k")
    found = said(run)
    assert found.headline.endswith("the prompt-blind score is not known.")
    flags = ["--with_start", "--checkpoints", "last", "--lengths", "256"]
    assert shlex.split(found.remedy.command) == ["trl-papo", "eval", "--model_name_or_path", str(run), *flags]


def test_stored_results_pair_under_a_built_in_grader_but_not_under_a_users_reward():
    assert said(STORED / "adapter").change.after.when == "at update 4"
    assert said(STORED / "experts").change is None  # its file may have been edited between the two


@pytest.mark.parametrize(("weights", "expected"), [([2], (0.2, 1.0)), ([3], None)])
def test_stored_results_pair_under_built_in_rewards_with_the_same_weights(run, weights, expected):
    def stored(step, mean, weight):
        own, total = ({"mean": value, "low": 0, "high": 2, "n": 100} for value in (mean, mean * weight))
        kept = {name: value for name, value in result(step, 0).items() if name not in ("verified", "rows", "scored_by")}
        return kept | {"rewards": {"exact_match": own}, "reward": total}

    results = stored(0, 0.1, 2), stored(4, 0.5, *weights)
    write_evaluation(run / "eval", *results, task="rewards", reward_funcs=["exact_match"], reward_weights=weights)
    assert pair(run) == expected


def test_a_stored_result_pairs_with_a_new_one_in_its_folder(run):
    old = {name: value for name, value in START.items() if name not in ("rows", "scored_by")}
    write_evaluation(run / "eval/gsm8k", old, LAST)
    write_json(run / "eval/gsm8k/inputs.json", {"format_version": 1, "digests": {"test data or prompts": "old"}})
    assert pair(run) == (0.2, 0.6)


def test_the_decoders_key_covers_every_setting_of_decoding_with_its_default():
    defaults = {each.name: each.default for each in dataclasses.fields(DecodingConfig)}
    known = dict.fromkeys(AS_TRAINED) | DECODING
    assert {name for name, value in defaults.items() if known.get(name, ...) != value} == {
        "max_completion_length",
        "seed",
    }


def test_paces_make_one_curve_for_each_model_and_kind(run):
    paces = [({"diffusion_steps": 64}, 64), ({"diffusion_steps": 8}, 8), ({"confidence_threshold": 0.9}, 20.5)]
    results = [result(step, 0.5, decoding=way, forward_passes=count) for step in (0, 4) for way, count in paces]
    write_evaluation(run / "eval/gsm8k", *results, result(2, 0.9, "validation"), confidence_threshold=0.9, decodings=[])
    (found,) = read_runs([run])
    (panel,) = passes_panels([[found]])
    curves = [(curve.is_start, curve.by_threshold, curve.line.x) for curve in panel.curves]
    assert curves == [(True, False, [8, 64]), (True, True, [20.5]), (False, False, [8, 64]), (False, True, [20.5])]
    assert panel.prompt_blind == 0.05 and panel.curves[2].labels[0] == "checkpoint-4, diffusion_steps 8"
    assert json.loads(final_evaluations(found)[0].decoder)["diffusion_steps"] == 64
