"""Each fault has one result, on one process or two. The runs are in `tests/distributed/faults.py`."""

import math
import re
from pathlib import Path

from tests.distributed.outcomes import runs_of
from tests.tiny import largest_difference

NAMED = {
    "fault/raises": "failed on the completion '.*': ZeroDivisionError",
    "fault/raises_on_a_prediction": "failed on the half-formed prediction '.*': ZeroDivisionError",
    "fault/infinite": "returned inf for the completion '.*'",
    "fault/infinite_on_a_prediction": "returned -inf for the half-formed prediction '.*'",
    "fault/wrong_length": r"failed on the completion '.*returned \d+ rewards",
    "fault/one_value_for_all": "failed on .* the completion '.*returned 1 rewards",
}


def assert_finite(result):
    assert result["error"] is None
    assert result["finite_advantages"]
    assert len(result["losses"]) >= 2 and all(map(math.isfinite, result["losses"]))
    assert all(weight.isfinite().all() for weight in result["end"].values())


@runs_of("fault/some_none", "fault/all_none", "fault/none_for_predictions")
def test_a_reward_of_none_makes_no_advantage_nan(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert_finite(result)


@runs_of(*NAMED)
def test_a_broken_reward_stops_every_process_with_its_name_and_the_text(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert re.search(f"The reward 'spoiled' {NAMED[case]}", result["error"])
        assert largest_difference(result["start"], result["end"]) == 0


@runs_of("fault/sharded_rollout", "fault/sharded_frozen_policy")
def test_an_error_within_a_pass_stops_every_process(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert result["error"].startswith("A layer broke.")


@runs_of("fault/nan_loss", "fault/infinite_gradient")
def test_a_non_finite_update_never_reaches_the_weights(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert "not finite in update 2" in result["error"]
        assert largest_difference(result["start"], result["after_one"]) > 0
        assert all(weight.equal(result["after_one"][name]) for name, weight in result["end"].items())


@runs_of("fault/empty_completions", "fault/all_truncated", "fault/equal_rewards")
def test_a_batch_with_nothing_to_learn_gives_a_finite_loss(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert_finite(result)


@runs_of("fault/equal_rewards")
def test_many_cycles_of_zero_advantage_give_one_warning(outcomes, mode, case):
    said = [text for result in outcomes(mode, case) for text in result["warnings"] if "advantage has been zero" in text]
    assert len(said) == 1 and "higher temperature" in said[0]


@runs_of("fault/too_few_rows")
def test_a_data_set_smaller_than_a_batch_is_refused(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert "has 1 rows, and one rollout cycle takes 2 prompts" in result["error"]


@runs_of("fault/nothing_trainable")
def test_no_trainable_parameter_is_an_error(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert "no trainable parameter" in result["error"]


@runs_of("fault/full_disk_on_the_first", "fault/full_disk_on_the_last")
def test_a_failed_write_stops_every_process_and_leaves_the_last_checkpoint_whole(outcomes, mode, case):
    for result in outcomes(mode, case):
        assert re.search("Could not save .*checkpoint-2 .*Is the disk full", result["error"])
        assert Path(result["last"]).name == "checkpoint-1"
        assert not {"checkpoint-2", ".saving"} & set(result["files"])


def test_a_shared_folder_that_shows_a_file_late_is_waited_for(outcomes):
    assert outcomes("zero2", "slow_folder") == [1, 1]
