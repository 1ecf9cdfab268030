import json

import pytest
import torch
from peft import LoraConfig, PeftModel
from safetensors.torch import load_file, save_file
from transformers import BitsAndBytesConfig

from tests.models.test_families import IDS
from tests.tiny import largest_difference, logged, make_trainer, trained_weights
from trl_papo import load_model
from trl_papo.errors import PapoError

LLADA_MODULES = [f"blocks.{n}.{name}" for n in (0, 1) for name in ("q_proj", "attn_out", "ff_proj", "ff_out")] + [
    "ff_out"
]


def write_published_adapter(base, folder, rank=2, alpha=6):
    """As PEFT writes one on LLaDA's own code. Returns the base's weights with it added in by hand."""
    weights, adapter = load_file(f"{base}/model.safetensors"), {}
    torch.manual_seed(1)
    for module in LLADA_MODULES:
        name = f"model.transformer.{module}"
        rows, columns = weights[f"{name}.weight"].shape
        a, b = 0.1 * torch.randn(rank, columns), 0.1 * torch.randn(rows, rank)
        adapter |= {f"base_model.model.{name}.lora_A.weight": a, f"base_model.model.{name}.lora_B.weight": b}
        weights[f"{name}.weight"] += alpha / rank * b @ a
    targets = ["q_proj", "attn_out", "ff_proj", "ff_out"]
    config = {"peft_type": "LORA", "task_type": "CAUSAL_LM", "r": rank, "lora_alpha": alpha, "target_modules": targets}
    folder.mkdir(exist_ok=True)
    (folder / "adapter_config.json").write_text(json.dumps({**config, "base_model_name_or_path": base}))
    save_file(adapter, folder / "adapter_model.safetensors")
    return weights


def test_a_published_adapter_gives_the_logits_of_its_merged_weights(llada, tmp_path):
    merged = load_model(llada)
    plain = merged(IDS).logits
    merged.load_state_dict(write_published_adapter(llada, tmp_path))
    logits = load_model(tmp_path)(IDS).logits
    torch.testing.assert_close(logits, merged(IDS).logits, atol=1e-4, rtol=0)
    assert (logits - plain).abs().max() > 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda w: w | {"base_model.model.model.layers.0.o_proj.lora_A.weight": torch.zeros(2, 2)}, "land nowhere"),
        (lambda w: dict(list(w.items())[1:]), "1 weights missing"),
        (lambda w: {name: torch.zeros(3, 3) for name in w}, "does not fit"),
    ],
)
def test_an_adapter_that_does_not_load_whole_is_an_error(llada, tmp_path, change, message):
    write_published_adapter(llada, tmp_path)
    file = tmp_path / "adapter_model.safetensors"
    save_file(change({name: tensor.clone() for name, tensor in load_file(file).items()}), file)
    with pytest.raises(PapoError, match=message):
        load_model(tmp_path)


def test_an_adapter_whose_base_is_elsewhere_says_how_to_point_at_it(llada, tmp_path):
    write_published_adapter(llada, tmp_path)
    file = tmp_path / "adapter_config.json"
    file.write_text(file.read_text().replace(llada, "/data/gone"))
    with pytest.raises(PapoError, match="base_model_name_or_path"):
        load_model(tmp_path)


def test_targets_that_match_nothing_warn_and_none_matching_is_an_error(llada, tmp_path):
    with pytest.warns(UserWarning, match=r"\['gate_proj', 'o_proj'\] match no module"):
        make_trainer(llada, tmp_path, peft_config=LoraConfig(target_modules=["q_proj", "o_proj", "gate_proj"]))
    with pytest.raises(PapoError, match="None of the LoRA targets"):
        make_trainer(llada, tmp_path, peft_config=LoraConfig(target_modules=["o_proj"]))


@pytest.mark.every_family
def test_our_adapter_has_the_familys_names_and_loads_to_the_same_logits(checkpoint, tmp_path):
    trainer = make_trainer(checkpoint, tmp_path, peft_config=LoraConfig(task_type="CAUSAL_LM"))
    trainer.train()
    trainer.save_model()
    base = set(load_file(f"{checkpoint}/model.safetensors"))
    for name in load_file(tmp_path / "adapter_model.safetensors"):
        assert name.removeprefix("base_model.model.").replace(".lora_A", "").replace(".lora_B", "") in base
    logits = load_model(tmp_path)(IDS).logits
    assert torch.equal(logits, trainer.model.eval()(IDS).logits)
    assert not torch.allclose(logits, load_model(checkpoint)(IDS).logits)


def test_sdars_block_length_is_saved_with_an_adapter_and_with_full_weights(checkpoints, tmp_path):
    for name, peft_config in (("lora", LoraConfig()), ("full", None)):
        with pytest.warns(UserWarning, match="block_length=6 differs"):
            trainer = make_trainer(checkpoints["sdar"], tmp_path, block_length=6, peft_config=peft_config)
        trainer.model.save_pretrained(tmp_path / name)
        assert load_model(tmp_path / name).config.block_length == 6


@pytest.mark.parametrize("peft_config", [None, LoraConfig(r=2, lora_alpha=6)], ids=["no settings", "the same settings"])
def test_training_continues_an_adapter_against_that_adapter_as_the_reference(llada, tmp_path, peft_config):
    write_published_adapter(llada, tmp_path / "start")
    trainer = make_trainer(str(tmp_path / "start"), tmp_path, beta=0.1, max_steps=3, peft_config=peft_config)
    before = trained_weights(trainer.model)
    trainer.train()
    assert len(before) == 2 * len(LLADA_MODULES)
    assert all(not torch.equal(weight, before[name]) for name, weight in trained_weights(trainer.model).items())
    first, _, next_cycle = logged(trainer, "kl")
    assert first == pytest.approx(0, abs=1e-9) and next_cycle > 1e-4


@pytest.mark.parametrize("settings", [{"r": 4}, {"lora_alpha": 1}, {"target_modules": ["q_proj"]}], ids=str)
def test_lora_settings_that_disagree_with_the_adapter_are_refused(llada, tmp_path, settings):
    write_published_adapter(llada, tmp_path)
    with pytest.raises(PapoError, match=f"{next(iter(settings))}=.* disagrees"):
        make_trainer(str(tmp_path), tmp_path, peft_config=LoraConfig(**{"r": 2, "lora_alpha": 6, **settings}))


def test_a_frozen_adapter_is_refused_with_the_way_out(llada, tmp_path):
    write_published_adapter(llada, tmp_path)
    with pytest.raises(PapoError, match="is_trainable=True"):
        make_trainer(PeftModel.from_pretrained(load_model(llada), tmp_path), tmp_path)


def test_a_4_bit_base_trains(llada, tmp_path):
    bitsandbytes = pytest.importorskip("bitsandbytes")
    quantization = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    trainer = make_trainer(llada, tmp_path, beta=0.1, peft_config=LoraConfig(), quantization_config=quantization)
    assert any(isinstance(module, bitsandbytes.nn.Linear4bit) for module in trainer.model.modules())
    before = trained_weights(trainer.model)
    trainer.train()
    assert largest_difference(before, trained_weights(trainer.model)) > 1e-3
    assert logged(trainer, "kl")[0] == pytest.approx(0, abs=1e-6)


def test_the_papers_small_steps_reach_an_adapter_over_a_4_bit_base_in_bf16(llada, tmp_path):
    pytest.importorskip("bitsandbytes")
    settings = {"quantization_config": BitsAndBytesConfig(load_in_4bit=True), "bf16": True, "learning_rate": 3e-6}
    trainer = make_trainer(llada, tmp_path, peft_config=LoraConfig(), **settings)
    before = trained_weights(trainer.model)
    trainer.train()
    assert all((weight != before[name]).float().mean() > 0.5 for name, weight in trained_weights(trainer.model).items())
    trainer.save_model()
    continued = make_trainer(str(tmp_path), tmp_path, beta=0.1, **settings)
    assert largest_difference(trained_weights(continued.model), trained_weights(trainer.model)) == 0
