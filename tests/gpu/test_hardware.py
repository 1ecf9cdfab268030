"""`make test-gpu` runs these on a GPU. They download nothing."""

import json
import re

import pytest
import torch
from torch._dynamo.utils import counters
from transformers import AutoModelForCausalLM

from tests.cli.test_trial_run import trial_flags
from tests.distributed import launching
from tests.journeys.commands import command
from tests.tiny import FAMILIES, FURTHER, PROMPTS
from trl_papo import SamplingConfig, load_model
from trl_papo.models.families.llada import LLaDAConfig
from trl_papo.sampling import Sampler
from trl_papo.sampling.steady import compiled_denoiser

GPU = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]
pytestmark = pytest.mark.parametrize(
    "device", [pytest.param("cuda", marks=GPU), pytest.param("cpu", marks=pytest.mark.journey)]
)


def in_bf16(device, folder, family="llada"):
    return [*trial_flags(folder, family), "--use_cpu", device == "cpu", "--dtype", "bfloat16", "--bf16", "true"]


def in_a_process(device, *words):
    """Gives all that the command printed, with the one GPU that this process sees."""
    with launching.started("-m", "trl_papo", *words, sees_gpu=device == "cuda") as process:
        status, said = launching.ended(process)
    assert status == 0, said
    return said


def assert_all_hold(said):
    assert len(re.findall(r"^  ok ", said, re.M)) == 6, said


@pytest.mark.parametrize("family", FAMILIES + FURTHER)
def test_each_familys_invariants_hold_in_bfloat16(device, family, tmp_path):
    assert_all_hold(command(*in_bf16(device, tmp_path, family), "--activation_checkpointing", "true"))


def test_the_invariants_hold_on_a_4_bit_base(device, tmp_path):
    pytest.importorskip("bitsandbytes")
    said = command(*in_bf16(device, tmp_path), "--load_in_4bit")
    assert_all_hold(said)
    assert "quantised=True" in said


@pytest.mark.parametrize(("stage", "gathers"), [(2, True), (3, False)])
def test_the_invariants_hold_under_deepspeed(device, stage, gathers, tmp_path):
    launch = ["--accelerate_config", f"zero{stage}", "--ds3_gather_for_generation", gathers, "--num_processes", 1]
    said = in_a_process(device, *in_bf16(device, tmp_path, "llada2"), *launch)
    assert_all_hold(said)
    assert f"ZeRO stage {stage}" in said


@pytest.mark.parametrize("family", ["sdar", "llada"])
def test_the_compiled_step_gives_the_same_tokens_and_is_a_cuda_graph(device, family, checkpoints):
    config = SamplingConfig(max_completion_length=8, block_length=4, diffusion_steps=8, kv_cache="dual")
    sampler = Sampler(load_model(checkpoints[family]).to(device), config)
    torch._dynamo.reset()
    counters.clear()
    graphed = compiled_denoiser("inductor", "reduce-overhead") if device == "cuda" else compiled_denoiser("eager")
    plain = sampler.rollout(PROMPTS, whole_canvas=True).tokens
    for _ in range(3):  # a graph is warmed up, recorded and then replayed
        assert torch.equal(sampler.rollout(PROMPTS, whole_canvas=True, denoiser=graphed).tokens, plain)
    assert counters["stats"]["unique_graphs"] and not counters["inductor"]["cudagraph_skips"]


def test_the_memory_estimate_is_near_the_peak(device, tmp_path):
    """A CPU's peak includes the interpreter and its libraries, so there it only bounds the estimate."""
    flags = [word for word in in_bf16(device, tmp_path) if word != "--trial_run"]
    sizes = {"d_model": 2048, "n_layers": 16} if device == "cuda" else {"d_model": 512, "n_layers": 8}
    saved = json.loads((tmp_path / "llada" / "config.json").read_text())
    ids = {name: saved[name] for name in ("vocab_size", "eos_token_id", "pad_token_id", "mask_token_id")}
    config = LLaDAConfig(**sizes, **ids, n_heads=16, mlp_hidden_size=3 * sizes["d_model"])
    AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).save_pretrained(tmp_path / "llada")
    flags += ["--max_completion_length", 128, "--diffusion_steps", 4, "--activation_checkpointing", "false"]
    estimate = float(re.search(r"each process: about ([\d.]+) GB", command(*flags, "--dry_run"))[1])
    peak = float(re.search(r"of a process: ([\d.]+) GB", in_a_process(device, *flags, "--trial_run"))[1])
    assert 0.9 * peak <= estimate <= 1.25 * peak if device == "cuda" else 0 < estimate < peak
