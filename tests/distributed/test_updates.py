import pytest
import torch

from tests.distributed.outcomes import modes_of
from tests.distributed.updates import CASES, whole_weights
from tests.tiny import largest_difference
from trl_papo import load_model

ENGINES = {"ddp": ("DistributedDataParallel", None), "zero2": ("DeepSpeedEngine", 2), "zero3": ("DeepSpeedEngine", 3)}
each_mode = pytest.mark.parametrize("mode", ENGINES)


@pytest.mark.parametrize(
    ("mode", "case"), [(mode, case) for mode in ENGINES for case in CASES if mode in modes_of(f"update/{case}")]
)
def test_two_processes_give_the_one_process_update(outcomes, mode, case):
    (alone,) = outcomes("one", f"update/{case}")
    assert largest_difference(alone["start"], alone["end"]) > 1e-3
    for shared in outcomes(mode, f"update/{case}"):
        assert shared["engine"] == ENGINES[mode]
        assert largest_difference(shared["end"], alone["end"]) < 1e-5
        for name in ("reward", "process_reward", "grad_norm", "eval_reward"):
            assert shared["log"][name] == pytest.approx(alone["log"][name], abs=1e-4), name


@each_mode
def test_a_process_whose_rollouts_end_early_stalls_nobody(outcomes, mode):
    slow, early = outcomes(mode, "update/one_process_ends_early")
    assert early["steps"] < slow["steps"]


@each_mode
def test_processes_share_prompts_and_differ_in_noise(outcomes, mode):
    first, second = outcomes(mode, "own_noise")
    assert first["prompts"] == second["prompts"]
    assert len({tuple(tokens) for tokens in first["tokens"] + second["tokens"]}) == 4
    assert first["evaluation"] == second["evaluation"]


@pytest.mark.parametrize("case", ["lora", "full", "tied_head"])
@each_mode
def test_what_was_saved_opens_in_a_plain_process(outcomes, mode, case):
    result = outcomes(mode, f"update/{case}")[0]
    assert largest_difference(whole_weights(load_model(result["folder"])), result["end"]) == 0


def test_the_first_kl_is_zero_in_bf16_under_zero2(outcomes):
    for result in outcomes("zero2", "bf16"):
        assert result["dtypes"] == {"torch.bfloat16"}
        first, second, _ = result["log_ratios"]
        assert first == 0 < second


@pytest.mark.parametrize("case", ["partitioned", "partitioned_adapter"])
def test_zero3_is_tested_on_weights_that_are_really_split(outcomes, case):
    result = outcomes("zero3", f"update/{case}")[0]
    assert not any(result["kept_whole"])
    assert result["log"]["kl"][0] == pytest.approx(0, abs=1e-9) and result["log"]["kl"][2] > 1e-7
    assert largest_difference(whole_weights(load_model(result["folder"])), result["end"]) == 0


@each_mode
def test_every_row_counts_once_in_an_evaluation(outcomes, mode):
    assert outcomes(mode, "uneven_evaluation") == pytest.approx([31 / 5] * 2)


@each_mode
def test_processes_that_call_different_experts_are_tested(outcomes, mode):
    first, second = (result["routed"] for result in outcomes(mode, "update/experts"))
    assert any(own != other for own, other in zip(first, second, strict=True))


def test_deepspeed_in_bf16_leaves_the_routers_bias_as_it_was(outcomes):
    result, start = outcomes("zero2", "bf16")[0], next(load_model(outcomes.models["llada2"]).buffers())
    assert torch.equal(result["router_bias"], start) and not torch.equal(start, start.bfloat16().float())
    assert torch.equal(next(load_model(result["experts"], dtype="bfloat16").buffers()), start)
