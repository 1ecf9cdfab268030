"""The callback, fed a log as `Trainer` would feed it."""

import warnings
from types import SimpleNamespace
from unittest.mock import patch

from transformers import TrainerState

from tests.report.test_alarms import FALL, SETTINGS, log_of
from trl_papo.report import alerting

LOG = [{"step": line.step, "epoch": None, **line.metrics} for line in log_of({"reward": FALL})]


def run(folder, log, resumed=0, action="always", is_main=True):
    """Return the warnings of a run that continues after its first `resumed` lines."""
    args, callback = SimpleNamespace(output_dir=str(folder), **SETTINGS), alerting.Alerting()
    state = TrainerState(log_history=log[:resumed], is_world_process_zero=is_main)
    with warnings.catch_warnings(record=True, action=action) as said:
        callback.on_train_begin(args, state)
        for line in log[resumed:]:
            state.log_history.append(line)
            callback.on_log(args, state)
        callback.on_train_end(args, state)
    return [str(each.message) for each in said]


def test_an_alarm_is_said_once_by_the_main_process_and_names_a_checkpoint_on_the_disk(tmp_path):
    (tmp_path / "checkpoint-80").mkdir()
    (said,) = run(tmp_path, LOG)
    assert "checkpoint-80." in said and run(tmp_path, LOG, is_main=False) == []


def test_a_resumed_run_uses_its_earlier_log_and_repeats_no_alarm(tmp_path):
    assert run(tmp_path, LOG, resumed=105) == run(tmp_path, LOG) and run(tmp_path, LOG, resumed=150) == []


def test_an_alarm_does_not_stop_a_run_whose_warnings_are_errors(tmp_path, caplog):
    run(tmp_path, LOG, action="error")
    assert "has fallen" in caplog.text


def test_a_long_log_is_read_a_few_hundred_times(tmp_path):
    with patch.object(alerting, "alarms", return_value=[]) as rules:
        run(tmp_path, [{"step": step} for step in range(8000)])
    assert rules.call_count < 350 and len(rules.call_args.args[0]) == 8000
