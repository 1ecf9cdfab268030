import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import PreTrainedTokenizerBase

from tests.evaluation.support import forbid_loading, run, write_adapter
from trl_papo import load_model
from trl_papo.models import load_tokenizer, special_tokens

IDS = torch.tensor([[5, 9, 2, 11, 30, 7, 1, 3, 8, 20]])


@pytest.mark.every_family
def test_the_merged_model_gives_the_adapters_logits_without_its_base(checkpoint, tmp_path):
    base = shutil.copytree(checkpoint, tmp_path / Path(checkpoint).name)  # Tiny-A2D's name says its form
    (base / "modeling_own.py").write_text("raise SystemExit('never run')")
    adapted = load_model(write_adapter(base, tmp_path / "adapter"))
    assert run("merge", model_name_or_path="adapter", output_dir="new/merged") == 0
    shutil.rmtree(base)

    merged = load_model("new/merged")
    torch.testing.assert_close(merged(IDS).logits, adapted(IDS).logits, atol=1e-4, rtol=0)
    assert not torch.allclose(merged(IDS).logits, load_model(checkpoint)(IDS).logits, atol=1e-2)
    assert load_file("new/merged/model.safetensors").keys() == load_file(f"{checkpoint}/model.safetensors").keys()
    assert special_tokens(merged) == special_tokens(load_model(checkpoint))
    assert load_tokenizer("new/merged").chat_template == load_tokenizer(checkpoint).chat_template
    assert (tmp_path / "new/merged/modeling_own.py").exists()
    assert not (tmp_path / "new/merged/adapter_config.json").exists()


def test_sdar_keeps_the_block_length_that_its_adapter_was_trained_with(checkpoints, tmp_path):
    write_adapter(checkpoints["sdar"], tmp_path / "adapter", block_length=8)
    (tmp_path / "merged").mkdir()
    assert run("merge", model_name_or_path="adapter", output_dir="merged") == 0
    assert load_model("merged").config.block_length == 8


def test_merging_in_16_bits_warns_of_rounding(llada, tmp_path, capsys):
    write_adapter(llada, tmp_path / "adapter")
    assert run("merge", model_name_or_path="adapter", output_dir="merged", dtype="bfloat16") == 0
    assert "--dtype float32" in capsys.readouterr().err
    assert load_model("merged").dtype == torch.bfloat16


@pytest.mark.parametrize("target", ["adapter", "adapter/adapter_config.json"])
def test_nothing_is_overwritten(llada, target, tmp_path, monkeypatch, capsys):
    write_adapter(llada, tmp_path / "adapter")
    forbid_loading(monkeypatch)
    assert run("merge", model_name_or_path="adapter", output_dir=target) == 2
    assert "not an empty folder" in capsys.readouterr().err


@pytest.mark.parametrize(("failure", "status"), [(OSError("No space left on device"), 2), (KeyboardInterrupt(), 130)])
def test_a_failure_while_saving_leaves_nothing(llada, failure, status, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise failure

    write_adapter(llada, tmp_path / "adapter")
    monkeypatch.setattr(PreTrainedTokenizerBase, "save_pretrained", fail)
    assert run("merge", model_name_or_path="adapter", output_dir="merged") == status
    assert [path.name for path in tmp_path.iterdir()] == ["adapter"]
