import gzip

import pytest

from tests.report.runs import record, write_results, write_state
from trl_papo.errors import PapoError
from trl_papo.report import write_report
from trl_papo.report.runs import read_runs
from trl_papo.runs.records import RunRecorder


def rewards(folder):
    return [(line.step, line.metrics["reward"]) for line in read_runs([folder])[0].log if "reward" in line.metrics]


def test_the_trainers_own_log_is_enough(tmp_path):
    write_state(tmp_path, [{"step": 1, "reward": float("nan")}, {"step": 2, "reward": 0.5, "kl": None}])
    assert rewards(tmp_path) == [(2, 0.5)]


def test_the_newest_whole_checkpoint_gives_a_killed_runs_log(tmp_path):
    for step in (9, 10, 11):
        write_state(tmp_path / f"checkpoint-{step}", [{"step": step, "reward": 1}])
    (tmp_path / "checkpoint-11/trainer_state.json").write_text('{"log_hi')
    assert rewards(tmp_path) == [(10, 1)]


@pytest.mark.parametrize(("start", "expected"), [(0, [(3, 7)]), (2, [(1, 1), (2, 1), (3, 7)])])
def test_the_trainers_log_fills_in_only_what_came_before_the_records(tmp_path, start, expected):
    write_state(tmp_path, [{"step": step, "reward": 1} for step in (1, 2, 3, 4)])
    recorder = RunRecorder(tmp_path)
    recorder.start({}, start)
    recorder.log(3, {"reward": 7})
    assert rewards(tmp_path) == expected


def test_results_are_found_in_every_eval_folder(tmp_path):
    for place, task in [("eval", "a"), ("eval/b", "b"), ("eval-long", "c"), ("other", "d")]:
        write_results(tmp_path / place, task)
    assert sorted(result.task for result in read_runs([tmp_path])[0].evaluations) == ["a", "b", "c"]


def test_runs_get_the_shortest_names_that_tell_them_apart(tmp_path):
    folders = [record(tmp_path / name) for name in ("a/seed0", "b/seed0", "b/seed1")]
    assert [run.name for run in read_runs([*folders, folders[0]])] == ["a/seed0", "b/seed0", "seed1"]


@pytest.mark.parametrize(
    "name", ["records/run.json", "records/log.jsonl", "records/sample-0.json.gz", "eval/results.json"]
)
@pytest.mark.parametrize(
    ("content", "message"), [(b'{"format_version": 3}', "format_version=3.*upgrade"), (b'{"form', "is damaged")]
)
def test_a_newer_or_damaged_file_is_refused_by_name(tmp_path, name, content, message):
    write_results(record(tmp_path) / "eval")
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    with pytest.raises(PapoError, match=f"{name}.*{message}"):
        write_report([tmp_path], tmp_path / "report.html")


def test_a_result_without_a_score_is_refused(tmp_path):
    write_results(tmp_path / "eval", paper={"accuracy": 0.5})
    with pytest.raises(PapoError, match="missing or wrong field.*low"):
        read_runs([tmp_path])


def test_a_folder_that_holds_no_run_is_refused(tmp_path):
    with pytest.raises(PapoError, match="has no records"):
        read_runs([tmp_path])
    with pytest.raises(PapoError, match="is not a folder"):
        read_runs([tmp_path / "typo"])
