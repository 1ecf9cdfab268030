"""The dry run's memory estimate at published sizes, and what it advises when a run will not fit."""

import json
import re
import shutil
from unittest.mock import patch

import pytest
import torch

from tests.journeys.commands import command
from tests.rows import write_rows
from tests.shared import CHECKPOINTS, SHARED, needs_shared
from trl_papo.cli.launch import planned_launch
from trl_papo.errors import PapoError
from trl_papo.jobs.estimates import Launch

LLADA_8B = {"d_model": 4096, "n_heads": 32, "n_kv_heads": 32, "n_layers": 32, "mlp_hidden_size": 12288}


@pytest.fixture
def planned(tmp_path):
    data = write_rows(tmp_path / "rows.jsonl", [{"question": f"q{n}", "answer": n} for n in range(200)])

    def plan(*flags, tiny="llada", sizes=LLADA_8B, config="gsm8k", status=0):
        folder = shutil.copytree(CHECKPOINTS / tiny, tmp_path / tiny, dirs_exist_ok=True)
        (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | sizes))
        named = {"model_name_or_path": folder, "dataset_name": data, "output_dir": tmp_path / "run"}
        return command("train", "--dry_run", "--config", config, *flags, **named, status=status)

    return plan


def gigabytes(said, of="GPU memory on each process: about"):
    return float(re.search(rf"{of} ([\d.]+) GB", said)[1])


def test_the_cache_counts_the_rollouts_that_are_denoised_at_once(planned):
    def cache(*flags):
        said = planned("--kv_cache", "dual", "--gradient_accumulation_steps", 16, "--gpu_memory", 141, *flags)
        return float(re.search(r"([\d.]+)  in rollouts: the cache", said)[1]), int(re.search(r"(\d+) tokens", said)[1])

    whole, prompt = cache()
    assert whole == pytest.approx(96 * (prompt + 256) * 32 * 2 * 4096 * 2 / 1e9, rel=0.05)
    assert cache("--rollout_batch_size", 12)[0] == pytest.approx(whole / 8, abs=0.1)


def test_zero3_holds_its_shard_beside_gathered_weights_and_only_a_layer_when_sharded(planned):
    flags = ["--accelerate_config", "zero3", "--num_processes", "4", "--activation_checkpointing", "true"]
    assert gigabytes(planned(*flags)) > 14 * 1.25
    assert 14 / 4 < gigabytes(planned(*flags, "--ds3_gather_for_generation", "false")) < 14 * 0.6


@pytest.mark.parametrize(("room", "needs"), [(24, "batch_size"), (12, "--ds3_gather_for_generation false")])
def test_a_plan_that_cannot_fit_fails_with_flags_that_fit_at_the_same_batch(planned, room, needs):
    flags = ["--num_processes", 8, "--gpu_memory", room]
    refused = planned(*flags, status=2)
    assert f"will not fit in GPUs of {room} GB" in refused and "checks passed" not in refused
    assert needs in (advised := refused.rpartition(" GB: ")[2])
    accepted = planned(*flags, *advised.split())
    assert gigabytes(accepted) == gigabytes(refused, "would need about") < room
    assert all("= 96 rollouts a cycle" in said and "= 12 updates a cycle" in said for said in (refused, accepted))


def test_a_size_that_no_gpu_has_is_refused(planned):
    assert "gpu_memory=0.0 must be" in planned("--gpu_memory", 0, status=2)
    assert "No setting fits" in planned("--gpu_memory", 0.5, status=2)


@needs_shared
def test_llada2_flash_fits_eight_gpus_only_with_its_recipes_sharded_rollouts(planned):
    flash = {"tiny": "llada2-moe", "sizes": json.loads((SHARED / "configs/LLaDA2.0-flash.json").read_text())}
    assert "--ds3_gather_for_generation false" in planned(
        "--num_processes", 8, config="gsm8k_llada2", **flash, status=2
    )
    assert 206 / 8 < gigabytes(planned("--num_processes", 8, config="gsm8k_llada2_flash", **flash)) < 76


@needs_shared
@pytest.mark.parametrize(
    ("config", "tiny", "published", "weights"),
    [
        ("gsm8k_nemotron", "nemotron", "Nemotron-Labs-Diffusion-8B", 17.0),
        ("gsm8k_diffusion_gemma", "diffusion-gemma", "DiffusionGemma-26B-A4B-it", 51.6),
        ("math_lumina", "lumina", None, 16.2),
    ],
)
def test_the_newest_families_recipes_fit_eight_gpus_at_the_published_sizes(planned, config, tiny, published, weights):
    sizes = LLADA_8B | dict.fromkeys(("vocab_size", "embedding_size"), 134548)
    if published:
        sizes = json.loads((SHARED / f"configs/{published}.json").read_text())
    said = planned("--num_processes", 8, "--task", "gsm8k", config=config, tiny=tiny, sizes=sizes)
    assert float(re.search(r"([\d.]+)  weights", said)[1]) == pytest.approx(weights, abs=0.6)
    assert weights < gigabytes(said) < 76


def test_a_deepspeed_config_of_the_users_own_is_read(tmp_path):
    zero = {"stage": 3, "offload_param": {"device": "cpu"}}
    (file := tmp_path / "ds.json").write_text(json.dumps({"zero_optimization": zero}))
    assert planned_launch({"deepspeed": str(file), "num_processes": 2}) == Launch(2, 3, True, False)
    with pytest.raises(PapoError, match="has the stage '3'"):
        planned_launch({"deepspeed": {"zero_optimization": {"stage": "3"}}})


@pytest.mark.parametrize(
    ("ability", "bf16", "sizes", "is_suggested"),
    [
        ("avx512_bf16", "false", LLADA_8B, True),
        ("amx_bf16", "false", LLADA_8B, True),
        ("avx512_f", "false", LLADA_8B, False),
        ("avx512_bf16", "true", LLADA_8B, False),
        ("avx512_bf16", "false", {}, False),
    ],
)
def test_bf16_is_suggested_for_a_wide_model_on_a_cpu_that_has_it(planned, ability, bf16, sizes, is_suggested):
    with patch.object(torch.cpu, "get_capabilities", lambda: {ability: True}):
        said = planned("--use_cpu", "--bf16", bf16, "--gpu_memory", 500, sizes=sizes or {"max_sequence_length": 4096})
    assert ("set bf16 to true" in said) == is_suggested
