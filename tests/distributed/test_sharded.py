"""Rollouts on weights that stay split. `test_updates.py` also compares each case's update with one process's."""

import pytest

from tests.tiny import largest_difference

CASES = ("update/sharded_cache", "update/sharded_experts")
each_launch = pytest.mark.parametrize("mode", ["zero3", pytest.param("four", marks=pytest.mark.journey)])


@each_launch
@pytest.mark.parametrize("case", CASES)
def test_sharded_rollouts_give_the_tokens_and_the_update_of_whole_weights(outcomes, mode, case):
    (whole,), shards = outcomes("one", case), outcomes(mode, case)
    assert shards[-1]["steps"] < shards[0]["steps"]
    assert sorted(ids for shard in shards for ids in shard["tokens"]) == sorted(whole["tokens"])
    for shard in shards:
        assert largest_difference(shard["end"], whole["end"]) < 1e-5
        assert shard["split_when_loaded"] and shard["most_gathered"] < 0.3


def test_gathered_rollouts_hold_every_weight(outcomes):
    assert outcomes("zero3", "update/partitioned")[0]["most_gathered"] == 1


def test_a_checkpoint_of_another_layout_is_refused_while_it_is_split(outcomes):
    for extra, lacking, experts in outcomes("zero3", "sharded_layouts"):
        assert "has no place for 1 weights, such as model.transformer.blocks.0.extra.weight" in extra
        assert "lacks 1 weights, such as model.norm.weight" in lacking
        assert "has another shape" in experts and "mlp.experts.down_proj" in experts


@pytest.mark.journey
def test_four_processes_resume_exactly_and_stop_together(outcomes):
    for results, fault in zip(
        outcomes("four", "resume/sharded"), outcomes("four", "fault/sharded_rollout"), strict=True
    ):
        assert all(
            largest_difference(each["weights"], results["unbroken"]["weights"]) == 0 for each in results.values()
        )
        assert fault["error"].startswith("A layer broke.")


@pytest.mark.journey
def test_shards_on_the_host_give_the_same_update(outcomes):
    (whole,) = outcomes("one", "update/sharded_cache")
    for shard in outcomes("four", "offloaded"):
        assert shard["offloads"] and largest_difference(shard["end"], whole["end"]) < 1e-5
