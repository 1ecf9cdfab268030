"""Mixtures of experts: their routing, their adapters and their size."""

import shutil

import pytest
import torch
from peft import LoraConfig
from safetensors.torch import load_file, save_file
from transformers import BitsAndBytesConfig

from tests.distributed.interruptions import At
from tests.models.test_families import IDS
from tests.tiny import logged, make_trainer
from trl_papo import load_model
from trl_papo.cli.main import main
from trl_papo.models.layers.experts import SparseMLP

each_family = pytest.mark.parametrize("family", ["llada2", "llada_moe", "sdar_moe"])


@each_family
def test_experts_are_computed_in_groups_and_routed_in_float32(checkpoints, family):
    model = load_model(checkpoints[family], dtype="bfloat16").bfloat16()
    block, tokens = model.model["layers"][1].mlp, torch.randn(9, model.config.hidden_size).bfloat16()
    with torch.autocast("cpu"):
        _, weights = block.route(tokens)
    assert model.config._experts_implementation in ("auto", "grouped_mm")
    assert torch.equal(weights, block.float().route(tokens.float())[1])
    assert all(map(torch.equal, model.buffers(), load_model(checkpoints[family]).buffers()))


@each_family
def test_the_default_adapter_and_4_bits_leave_the_router_and_the_routed_experts_alone(checkpoints, family, tmp_path):
    settings = {"peft_config": LoraConfig(), "quantization_config": BitsAndBytesConfig(load_in_4bit=True)}
    trainer = make_trainer(checkpoints[family], tmp_path, max_steps=1, **settings)
    trainer.train()
    weights = dict(trainer.model.named_parameters())
    routed = [weight for name, weight in weights.items() if ".experts." in name or ".gate." in name]
    assert routed and all(weight.is_floating_point() and not weight.requires_grad for weight in routed)
    assert any(weight.dtype == torch.uint8 for weight in weights.values()) and logged(trainer, "grad_norm")[0] > 0


@each_family
def test_a_published_adapter_on_every_linear_layer_loads_trains_and_merges(checkpoints, family, tmp_path):
    """Its authors' code has a linear layer for each expert and, but for LLaDA2, one for the router."""
    weights, adapter = load_file(f"{checkpoints[family]}/model.safetensors"), {}
    skipped = ("embed", "lm_head", *["mlp.gate."] * (family == "llada2"))
    targets = [
        name[:-7] for name, weight in weights.items() if weight.dim() == 2 and not any(part in name for part in skipped)
    ]
    for name in targets:
        rows, columns = weights[f"{name}.weight"].shape
        first, second = torch.randn(2, columns) / 9, torch.randn(rows, 2) / 9
        adapter |= {f"base_model.model.{name}.lora_A.weight": first, f"base_model.model.{name}.lora_B.weight": second}
        weights[f"{name}.weight"] = weights[f"{name}.weight"] + 3 * second @ first
    save_file(weights, shutil.copytree(checkpoints[family], tmp_path / "summed") / "model.safetensors")
    names = {name.rpartition(".")[2] for name in targets}
    LoraConfig(r=2, lora_alpha=6, target_modules=names, base_model_name_or_path=checkpoints[family]).save_pretrained(
        tmp_path / "theirs"
    )
    save_file(adapter, tmp_path / "theirs" / "adapter_model.safetensors")

    wanted = load_model(tmp_path / "summed")(IDS).logits
    torch.testing.assert_close(load_model(tmp_path / "theirs")(IDS).logits, wanted, atol=1e-4, rtol=0)
    assert (
        main(["merge", "--model_name_or_path", str(tmp_path / "theirs"), "--output_dir", str(tmp_path / "merged")]) == 0
    )
    torch.testing.assert_close(load_file(tmp_path / "merged" / "model.safetensors"), weights)
    trainer = make_trainer(str(tmp_path / "theirs"), tmp_path / "run", max_steps=1, max_completion_length=4)
    trainer.train()
    trainer.save_model()
    assert load_file(tmp_path / "run" / "adapter_model.safetensors").keys() == adapter.keys()


@each_family
def test_in_16_bits_every_policy_has_the_experts_that_the_old_one_chose(checkpoints, tmp_path, family):
    """The routers are rewired after the first update, so the current policy and the reference would choose others."""
    settings = {"bf16": True, "beta": 0.1, "max_completion_length": 4, "activation_checkpointing": True}
    trainer, chosen = make_trainer(checkpoints[family], tmp_path, **settings), []

    def rewire(model):
        for block in (module for module in model.modules() if isinstance(module, SparseMLP)):
            block.gate.weight.data = block.gate.weight.data.roll(1, 0)

    for model in (trainer.model, trainer.ref_model):
        last = [module for module in model.modules() if isinstance(module, SparseMLP)][-1]
        last.experts.register_forward_pre_hook(lambda _, inputs: chosen.append(inputs[1]))
    trainer._is_untrained = False
    rewire(trainer.ref_model)
    trainer.add_callback(At(2, lambda: rewire(trainer.model)))
    trainer.train()
    old, reference, current, recomputed = chosen[-8:-6], chosen[-6:-4], chosen[-4::2], chosen[-3::2]
    assert all(map(torch.equal, old * 3, reference + current + recomputed))
