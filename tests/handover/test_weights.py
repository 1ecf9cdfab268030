"""A merged model has its base's weight names, and only the trained values differ."""

import json
import shutil

import pytest
import torch
from peft import LoraConfig
from safetensors.torch import load_file, save_file

from tests.evaluation.support import forbid_loading, run
from tests.handover.support import adapter_of, assert_same_logits, edit, merged, published, read, weights_in
from tests.tiny import make_trainer


def rewrite(folder, change):
    save_file(change(load_file(folder / "model.safetensors")), folder / "model.safetensors", {"format": "pt"})


def test_a_sharded_base_gives_shards_and_is_never_loaded_whole(monkeypatch):
    base, experts = published("llada2-moe"), ["experts.gate_up_proj", "experts.down_proj"]
    weights = weights_in(base)
    files = {name: f"part-{place % 3}.safetensors" for place, name in enumerate(weights)}  # each layer is in all three
    (base / "model.safetensors").unlink()
    for file in set(files.values()):
        save_file({name: weights[name] for name in files if files[name] == file}, base / file, {"format": "pt"})
    (base / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))
    adapter = adapter_of(base, LoraConfig(r=2, target_modules=["dense"], target_parameters=experts))
    with monkeypatch.context() as patched:
        forbid_loading(patched)
        patched.setattr("trl_papo.handover.weights._SHARD_BYTES", (100_000, 100_000))
        result = weights_in(folder := merged(adapter))

    index = read(folder / "model.safetensors.index.json")["weight_map"]
    assert index.keys() == result.keys() == weights.keys() and len(set(index.values())) > 1
    changed = {name for name in weights if not result[name].equal(weights[name])}
    assert changed == {name for name in weights if ".dense." in name or ".experts." in name}
    assert_same_logits(folder, adapter)


@pytest.mark.parametrize("peft_config", [None, LoraConfig()], ids=["whole", "adapter"])
def test_old_names_unused_weights_and_a_tied_copy_stay_as_the_base_has_them(checkpoints, peft_config, tmp_path):
    def as_first_published(weights):
        weights = {name.replace("LayerNorm.weight", "LayerNorm.gamma"): each for name, each in weights.items()}
        head = weights["bert.embeddings.word_embeddings.weight"].clone()
        return weights | {"bert.pooler.dense.weight": torch.randn(32, 32), "cls.predictions.decoder.weight": head}

    rewrite(base := shutil.copytree(checkpoints["bert"], tmp_path / "base"), as_first_published)
    trainer = make_trainer(str(base), "run", peft_config=peft_config, max_steps=1, max_completion_length=4)
    trainer.train()
    trainer.save_model()
    before, after = weights_in(base), weights_in(merged("run"))
    assert after.keys() == before.keys() and after["bert.pooler.dense.weight"].equal(before["bert.pooler.dense.weight"])
    assert after["cls.predictions.decoder.weight"].equal(after["bert.embeddings.word_embeddings.weight"])
    assert_same_logits("merged", "run")


@pytest.mark.parametrize(
    ("settings", "stays_tied"),
    [({"trainable_token_indices": [5, 9]}, True), ({"modules_to_save": ["lm_head"]}, False)],
    ids=["the same change of both", "a change of one"],
)
def test_a_tied_head_gets_its_own_tensor_only_where_it_differs(settings, stays_tied):
    folder = merged(adapter := adapter_of(published("a2d-qwen3-mdlm"), LoraConfig(r=2, **settings)))
    assert read(folder / "config.json")["tie_word_embeddings"] == stays_tied
    assert ("lm_head.weight" not in weights_in(folder)) == stays_tied
    assert_same_logits(folder, adapter)


def test_another_dtype_reaches_the_config_and_spares_the_routing_bias():
    folder = merged(published("llada2-moe"), dtype="bfloat16")
    assert read(folder / "config.json")["dtype"] == "bfloat16"
    assert all((each.dtype == torch.float32) == ("expert_bias" in name) for name, each in weights_in(folder).items())


def test_a_pickled_base_merges():
    base = published("dream")
    torch.save(weights_in(base), base / "pytorch_model.bin")
    (base / "model.safetensors").unlink()
    assert_same_logits(merged(adapter := adapter_of(base)), adapter)


DAMAGES = {
    "lacks 1 weights": lambda base: rewrite(base, lambda weights: dict(list(weights.items())[1:])),
    "another shape": lambda base: edit(base / "config.json", intermediate_size=8),
    "holds no weights": lambda base: (base / "model.safetensors").unlink(),
    "Cannot read the weights": lambda base: (base / "model.safetensors").write_bytes(b"torn"),
    "is quantised": lambda base: edit(base / "config.json", quantization_config={"quant_method": "bitsandbytes"}),
}


@pytest.mark.parametrize("message", DAMAGES)
def test_a_model_that_would_not_load_is_refused(message, capsys):
    DAMAGES[message](base := published("dream"))
    assert run("merge", model_name_or_path=base, output_dir="merged") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("message", ["land nowhere", "not finite"])
def test_every_weight_of_the_adapter_is_accounted_for(message, capsys):
    weights = load_file(file := adapter_of(published("dream")) / "adapter_model.safetensors")
    name = min(weights)
    more = {name: weights[name] / 0} if message == "not finite" else {name.replace(".0.", ".7."): weights[name] + 1}
    save_file(weights | more, file)
    assert run("merge", model_name_or_path="adapter", output_dir="merged") == 2
    assert message in capsys.readouterr().err
