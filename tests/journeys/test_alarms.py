"""A run that goes wrong says so once, across stops and resumes, and its stored log tells the same."""

import pytest

from tests.journeys.commands import command, stopped, varied, warnings_in
from tests.rows import write_rows
from trl_papo.report.alarms import alarms
from trl_papo.report.runs import read_runs

pytestmark = [pytest.mark.journey, pytest.mark.filterwarnings("always")]


def breaks(completions, trainer_state, **_):
    """A reward whose checker stops working after 12 updates."""
    return [reward + 3 * (trainer_state.global_step < 12) for reward in varied(completions)]


def test_a_fall_is_said_once_though_the_run_is_stopped_before_it_and_after_it(llada, tmp_path):
    data = write_rows(tmp_path / "rows.jsonl", [{"prompt": f"{n} + 1"} for n in range(64)])
    settings = {"model_name_or_path": llada, "dataset_name": data, "output_dir": tmp_path / "run", "max_steps": 24}
    settings |= {
        "reward_funcs": f"{__name__}.breaks",
        "outcome_only_rewards": "[]",
        "as_chat": False,
        "validation_size": 0,
    }
    settings |= {"per_device_train_batch_size": 32, "num_generations": 2, "num_iterations": 1, "logging_steps": 1}
    settings |= {"max_completion_length": 4, "save_steps": 8, "resume_from_checkpoint": True, "report_to": "none"}

    assert warnings_in(stopped(13, "train", **settings)) == []
    (said,) = warnings_in(stopped(18, "train", **settings))
    assert said.startswith("warning: The reward has fallen") and "The best checkpoint is checkpoint-8." in said
    assert warnings_in(command("train", **settings)) == []

    (run,) = read_runs([tmp_path / "run"])
    assert [f"warning: {alarm.text}" for alarm in alarms(run.log, [8, 13, 16, 18, 24], run.settings)] == [said]
