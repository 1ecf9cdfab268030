import gzip
import json
import random
import shutil
from itertools import pairwise

import pytest

from tests.report.runs import NAN, record, sample
from trl_papo.runs import records, samples, storage
from trl_papo.runs.records import MAX_SAMPLES, RunRecorder
from trl_papo.runs.samples import MAX_GROUPS, MAX_ROLLOUTS, Draw, GroupSample, RolloutSample


def log(folder):
    return storage.read_log(folder / "records/log.jsonl")


def stored_steps(folder):
    return storage.sample_steps(folder / "records")


def decoded(cycle):
    return json.loads(gzip.decompress(samples.encode_sample(cycle)))


def noisy(size, drawn):
    rng = random.Random(0)
    predictions = [[rng.randrange(100_000) for _ in range(size)] for _ in range(size)]
    entropy = [[rng.random() for _ in range(size)] for _ in range(size)]
    draws = [Draw(step, 0.0, 0.0) for step in drawn]
    cycle = sample(0)
    cycle.groups = [
        GroupSample("p", [RolloutSample("c", 0.0, size, [1] * size, list(range(size)), predictions, entropy, draws)])
    ]
    return cycle


def test_nothing_is_written_before_start_and_early_lines_join_the_run(tmp_path):
    recorder = RunRecorder(tmp_path / "run")
    recorder.log(0, {"eval_accuracy": 0.5})
    assert not recorder.wants_sample(0) and not (tmp_path / "run").exists()
    recorder.start({}, 0)
    assert log(tmp_path / "run") == [{"step": 0, "time": 0.0, "metrics": {"eval_accuracy": 0.5}}]


def test_a_fresh_run_clears_earlier_records_and_nothing_else(tmp_path):
    record(tmp_path)
    (tmp_path / "records/sample-notes.txt").write_text("mine")
    RunRecorder(tmp_path).start({}, 0)
    assert log(tmp_path) == []
    assert {path.name for path in (tmp_path / "records").iterdir()} == {"log.jsonl", "run.json", "sample-notes.txt"}


def test_a_resume_drops_what_came_later_and_carries_wall_time_on(tmp_path, monkeypatch):
    clock = iter([100, 110, 120, 130, 140, 5000, 5007])
    with monkeypatch.context() as patch:
        patch.setattr(records.time, "monotonic", lambda: next(clock))
        record(tmp_path)
        recorder = RunRecorder(tmp_path)
        recorder.start({}, 2)
        recorder.log(3, {"reward": 9})
    assert [(line["step"], line["time"]) for line in log(tmp_path)] == [(0, 0), (1, 10), (2, 20), (3, 27)]
    assert stored_steps(tmp_path) == [0, 1, 2]
    assert not recorder.wants_sample(2) and recorder.wants_sample(3)


def test_a_torn_line_costs_only_itself_and_nan_becomes_null(tmp_path):
    recorder = RunRecorder(tmp_path)
    recorder.start({}, 0)
    with (tmp_path / "records/log.jsonl").open("a") as file:
        file.write('{"step":1,"metr')
    assert log(tmp_path) == []
    recorder.log(2, {"a": NAN, "b": None, "c": float("inf"), "d": "text", "e": 1})
    assert [line["metrics"] for line in log(tmp_path)] == [{"a": None, "b": None, "c": None, "d": None, "e": 1}]


def test_settings_are_stored_as_strict_json_without_access_tokens(tmp_path):
    settings = {"hub_token": "x", "kwargs": {"token": "x", "mask_token": "m"}, "clip": float("inf"), "on": {"v", "q"}}
    RunRecorder(tmp_path).start(settings, 0)
    run = json.loads((tmp_path / "records/run.json").read_text())
    assert run["settings"] == {"kwargs": {"mask_token": "m"}, "clip": "inf", "on": ["q", "v"]}
    assert run["format_version"] == 1 and "trl" in run["versions"]


@pytest.mark.parametrize("cycle", [1, 12])
def test_a_long_run_keeps_a_few_evenly_spread_samples(tmp_path, cycle):
    recorder = RunRecorder(tmp_path)
    recorder.start({}, 0)
    taken = 0
    for step in range(0, 8000, cycle):
        if recorder.wants_sample(step):
            recorder.add_sample(sample(step))
            taken += 1
    steps = stored_steps(tmp_path)
    assert taken < 120 and len(steps) == MAX_SAMPLES
    assert steps[0] == 0 and steps[-1] > 7500
    assert max(after - before for before, after in pairwise(steps)) < 2 * 8000 / (MAX_SAMPLES - 1)


def test_a_sample_holds_only_masked_positions_and_the_tokens_it_uses():
    stored = decoded(sample(0))
    assert stored["groups"][0]["rollouts"][0]["frames"] == [
        {"step": 0, "predictions": [4, 2, 5, None], "entropy": [2.3, 0.12, 1.0, None]},
        {"step": 1, "predictions": [1, 5, 4], "entropy": [0.5, 1.5, 3.0]},
        {"step": 2, "predictions": [3, 4], "entropy": [0.2, 0.4]},
    ]
    assert list(stored["vocabulary"]) == ["0", "1", "2", "3", "4", "5"]


def test_a_sample_is_cut_to_its_bounds():
    cycle = sample(0, prompt="start" + "x" * 10**6 + "end")
    cycle.groups[0].rollouts *= 9
    cycle.groups *= 9
    groups = decoded(cycle)["groups"]
    assert len(groups) == MAX_GROUPS and len(groups[0]["rollouts"]) == MAX_ROLLOUTS
    prompt = groups[0]["prompt"]
    assert prompt.startswith("start") and prompt.endswith("end") and len(prompt) < 21_000


def test_a_large_sample_gives_up_undrawn_steps_first_and_then_rollouts(monkeypatch):
    monkeypatch.setattr(samples, "MAX_SAMPLE_BYTES", 4000)
    cycle = noisy(64, drawn=[37])
    assert len(samples.encode_sample(cycle)) <= 4000
    kept = [frame["step"] for frame in decoded(cycle)["groups"][0]["rollouts"][0]["frames"]]
    assert {0, 37} < set(kept) and len(kept) < 64
    assert decoded(noisy(64, drawn=range(64)))["groups"] == []


def test_a_failure_to_write_warns_once_and_never_raises(tmp_path, caplog):
    recorder = RunRecorder(tmp_path)
    recorder.start({}, 0)
    shutil.rmtree(tmp_path / "records")
    recorder.log(1, {"reward": 1})
    recorder.add_sample(sample(1))
    assert len(caplog.records) == 1 and "Training goes on" in caplog.text
    assert not recorder.wants_sample(1)


def test_a_resume_leaves_records_of_a_newer_format_alone(tmp_path, caplog):
    record(tmp_path)
    (tmp_path / "records/run.json").write_text('{"format_version": 2}')
    before = log(tmp_path)
    recorder = RunRecorder(tmp_path)
    recorder.start({}, 2)
    recorder.log(3, {"reward": 1})
    assert log(tmp_path) == before and "upgrade trl-papo" in caplog.text
