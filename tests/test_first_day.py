"""What only a machine with GPUs, large models and network disks would show."""

import json
import re
import shutil
from types import SimpleNamespace

import pytest
import torch
from peft import LoraConfig
from safetensors.torch import load_file

from tests.evaluation.support import run, write_adapter, write_questions
from tests.models.test_families import edited
from tests.rows import rows_of, write_rows
from tests.shared import CHECKPOINTS, SHARED, needs_shared
from tests.tiny import logged, make_trainer
from trl_papo import PAPOConfig, load_model
from trl_papo.algorithms import ALGORITHMS
from trl_papo.errors import PapoError
from trl_papo.models import load_tokenizer
from trl_papo.runs.checkpoints import size_of
from trl_papo.training import devices


@pytest.fixture
def evaluation(tmp_path):
    questions = write_questions(tmp_path / "test.jsonl", range(2))
    return {"task": "gsm8k", "dataset_name": questions, "prompt_template": "{question}", "lengths": [4]}


@pytest.fixture
def bf16_with_no_dtype(llada, tmp_path):
    load_model(llada, dtype=torch.bfloat16).save_pretrained(tmp_path / "shards", max_shard_size="20KB")
    load_tokenizer(llada).save_pretrained(tmp_path / "shards")
    return edited(tmp_path / "shards", tmp_path / "bf16", drop=["dtype", "torch_dtype"])


def stored(folder):
    return json.loads((folder / "results.json").read_text())


def test_the_dtype_is_read_from_the_weights(bf16_with_no_dtype, evaluation, tmp_path):
    adapter = write_adapter(bf16_with_no_dtype, tmp_path / "adapter")
    assert run("eval", model_name_or_path=adapter, output_dir=tmp_path / "out", **evaluation) == 0
    assert stored(tmp_path / "out")["settings"]["dtype"] == "bfloat16"
    assert run("merge", model_name_or_path=adapter, output_dir=tmp_path / "merged") == 0
    assert {weight.dtype for weight in load_file(tmp_path / "merged/model.safetensors").values()} == {torch.bfloat16}


def test_results_that_were_begun_in_float32_go_on_so(bf16_with_no_dtype, evaluation, tmp_path, capsys):
    settings = {"model_name_or_path": bf16_with_no_dtype, "output_dir": tmp_path / "out", **evaluation}
    assert run("eval", **settings, dtype="float32") == 0
    assert run("eval", **settings | {"lengths": [4, 8]}) == 0
    assert "begun in float32" in capsys.readouterr().err
    assert len(stored(tmp_path / "out")["results"]) == 2


@pytest.mark.skipif(torch.accelerator.is_available(), reason="torch can use this machine's GPU")
def test_a_gpu_that_torch_cannot_use_is_refused_unless_the_cpu_is_asked_for(llada, evaluation, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_driver_lists_a_gpu", lambda: True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    with pytest.raises(PapoError, match="GPU that torch .* cannot use.*use_cpu"):
        PAPOConfig(str(tmp_path))
    assert PAPOConfig(str(tmp_path), use_cpu=True, bf16=False).device.type == "cpu"
    commands = {
        "eval": {"output_dir": tmp_path / "out", **evaluation},
        "generate": {"prompt": "hi", "max_completion_length": 4},
        "sft": {"dataset_name": write_rows(tmp_path / "sft.jsonl", [{"prompt": "a", "completion": "b"}] * 2)}
        | {"output_dir": tmp_path / "sft", "max_steps": 1},
    }
    for command, settings in commands.items():
        assert run(command, model_name_or_path=llada, **settings) == 2
        assert run(command, model_name_or_path=llada, **settings, use_cpu=True) == 0


def test_older_checkpoints_keep_only_their_weights(llada, tmp_path):
    settings = {"save_strategy": "steps", "save_steps": 1, "max_steps": 4, "resumable_checkpoints": 2}
    unbroken = make_trainer(llada, tmp_path, peft_config=LoraConfig(), **settings)
    unbroken.train()
    assert [size_of(tmp_path / f"checkpoint-{n}", resuming=True) > 0 for n in (1, 2, 3, 4)] == [0, 0, 1, 1]
    assert load_model(tmp_path / "checkpoint-1").peft_config
    resumed = make_trainer(llada, tmp_path, peft_config=LoraConfig(), **settings)
    with pytest.raises(PapoError, match="no optimizer state.*resumable_checkpoints"):
        resumed.train(str(tmp_path / "checkpoint-1"))
    resumed.train(str(tmp_path / "checkpoint-3"))
    assert logged(resumed, "loss") == logged(unbroken, "loss")


def test_the_first_checkpoint_warns_of_a_disk_that_is_too_small(llada, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.warns(UserWarning, match="the disk has room for"):
        make_trainer(llada, tmp_path, save_strategy="steps", save_steps=1).train()


@needs_shared
def test_the_dry_run_estimates_memory_and_disk_for_llada_8b(llada, tmp_path, capsys):
    model = shutil.copytree(CHECKPOINTS / "llada", tmp_path / "8b", ignore=shutil.ignore_patterns("*tensors"))
    shutil.copy(SHARED / "configs/LLaDA-8B-Base.json", model / "config.json")
    settings = {"config": "gsm8k", "dry_run": True, "num_processes": 8, "eval_strategy": "no"}
    settings |= {"model_name_or_path": model, "dataset_name": write_rows(tmp_path / "a.jsonl", rows_of("gsm8k") * 16)}

    def estimates(**more):
        assert run("train", **settings | more) == 0
        printed = capsys.readouterr().out
        assert (
            "config" in more or "of which 167,772,160 are trained" in printed
        )  # 32 layers x 128 x (3 x 8,192 + 16,384)
        return [float(size) for size in re.findall(r"about ([\d.]+) GB", printed)]

    memory, disk = estimates(activation_checkpointing=True)
    assert 17 < memory < 30 and 27 < disk < 40
    assert 205 < estimates(resumable_checkpoints=80)[1] < 225
    plain, valued = (
        estimates(config=["gsm8k", "tracerl"], tracerl_value_model=on, gpu_memory=400) for on in (False, True)
    )
    assert valued[0] - plain[0] == pytest.approx(16 * 8.016, abs=0.11) and valued[1] > plain[1]  # all are trained
    for method in ALGORITHMS:  # checkpointing is off only where that fits
        assert memory <= estimates(config=["gsm8k", method], prompt_template="x" * 300 + "{question}")[0] + 2 < 80, (
            method
        )
