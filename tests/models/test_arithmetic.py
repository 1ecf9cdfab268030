"""Rollouts compute a layer in place and fused. They must get what the log-probabilities' arithmetic gets."""

from dataclasses import replace

import pytest
import torch
from peft import LoraConfig, get_peft_model
from peft.tuners import lora
from torch.utils._python_dispatch import TorchDispatchMode

from tests.tiny import END_OF_TEXT, MASK, PROMPTS
from trl_papo import SamplingConfig, load_model
from trl_papo.models.layers.arithmetic import STANDARD
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Frame, left_pad
from trl_papo.models.layers.fused import RolloutArithmetic
from trl_papo.sampling import Sampler


@pytest.fixture(params=["llada", "sdar", "dream", "converted"])
def path(request, checkpoints):
    return checkpoints[request.param]


def shaken(model):
    """A new model's norms are all 1 and its biases and adapters all 0, which would hide leaving one out."""
    torch.manual_seed(0)
    for name, weight in model.named_parameters():
        if weight.dim() == 1 or "lora_B" in name:
            weight.data += 0.3 * torch.randn_like(weight)
    return model.eval()


@torch.no_grad()
def outputs(model, ops, prompts=PROMPTS):
    """A full pass that reads unequal numbers of positions, then a cached pass of the last block."""
    policy = replace(Sampler(model, SamplingConfig(max_completion_length=12, block_length=4)).policy, ops=ops)
    canvas = torch.full((len(prompts), 12), MASK)
    canvas[0, [1, 9]] = 3
    frame = Frame.of(*left_pad(prompts, END_OF_TEXT, "cpu"), canvas)
    read, columns = frame.ids == MASK, frame.ids.shape[1]
    cache = KVCache(columns)
    passes = [policy.hidden(frame, read), policy.hidden(frame, read, cache=cache)]
    read[:, :-4] = False
    return torch.cat([*passes, policy.hidden(frame, read, slice(columns - 5, columns), cache)])


def assert_agree(model, **inputs):
    lean, standard = (outputs(model, ops, **inputs) for ops in (RolloutArithmetic(), STANDARD))
    torch.testing.assert_close(lean, standard, atol=2e-5, rtol=0)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("prompts", [PROMPTS, PROMPTS[2:3] * 2], ids=["ragged", "unpadded"])
def test_both_give_the_same_hidden_states(path, attention, prompts):
    assert_agree(shaken(load_model(path, attn_implementation=attention)), prompts=prompts)


def test_another_activation_than_silu_is_used_by_both(checkpoints):
    silu, gelu = (load_model(checkpoints["dream"], hidden_act=name) for name in ("silu", "gelu"))
    assert_agree(gelu)
    assert not torch.allclose(outputs(gelu, RolloutArithmetic()), outputs(silu, RolloutArithmetic()), atol=0.01)


@pytest.mark.parametrize("room", [0, 10_000, 2**28], ids=["in place", "some folded", "folded"])
def test_adapters_on_every_projection_and_a_trained_norm_take_part(path, room, monkeypatch):
    monkeypatch.setattr("trl_papo.models.layers.fused.FOLDED_BYTES", room)
    model = load_model(path)
    norm = next(name for name, module in model.named_modules() if "Norm" in type(module).__name__)
    model = shaken(get_peft_model(model, LoraConfig(target_modules="all-linear", modules_to_save=[norm], lora_alpha=5)))
    before = {name: weight.clone() for name, weight in model.named_parameters()}
    assert_agree(model)
    torch.testing.assert_close(dict(model.named_parameters()), before, atol=0, rtol=0)
    with model.disable_adapter():
        assert_agree(model)


@pytest.mark.parametrize("option", ["use_dora", "use_rslora", "lora_bias"])
def test_loras_variants_take_part(checkpoints, option):
    config = LoraConfig(target_modules=["q_proj", "v_proj"], **{option: True})
    assert_agree(shaken(get_peft_model(load_model(checkpoints["dream"]), config)))


def test_a_rollout_adds_an_adapter_without_pefts_forward_pass(llada, monkeypatch):
    model = get_peft_model(load_model(llada), LoraConfig(target_modules="all-linear"))
    monkeypatch.setattr(lora.Linear, "forward", lambda *_: pytest.fail("PEFT's forward pass ran."))
    Sampler(model, SamplingConfig(max_completion_length=4)).rollout(PROMPTS)


def test_in_16_bits_an_adapter_too_small_for_the_weights_still_acts(llada):
    model = get_peft_model(load_model(llada, dtype="bfloat16"), LoraConfig(target_modules=["q_proj"])).eval()
    projection = model.stack[0][0].parts().projections[0]
    projection.base_layer.weight.data.fill_(1.0)
    projection.lora_B["default"].weight.data.fill_(1e-4)
    hidden = torch.tensor([[1.0, -1.0] * 16], dtype=torch.bfloat16)  # the base gives 0
    with torch.no_grad(), torch.autocast("cpu"):
        ours, pefts = RolloutArithmetic().project(projection, hidden), projection(hidden)
    assert pefts.all() and torch.allclose(ours, pefts, rtol=0.02, atol=0)


@pytest.mark.parametrize("kind", ["hook", "pre-hook", "forward"])
@pytest.mark.parametrize("part", ["mlp_norm", "down", "attention_out"])
def test_a_module_that_has_been_hooked_is_still_called(llada, part, kind):
    """ZeRO-3 gathers weights in hooks, and accelerate's offloading replaces `forward`."""
    model = shaken(load_model(llada))
    parts = model.stack[0][0].parts()
    before, module = outputs(model, RolloutArithmetic()), parts.mlp.down if part == "down" else getattr(parts, part)
    if kind == "hook":
        module.register_forward_hook(lambda _, __, result: result + 1)
    elif kind == "pre-hook":
        module.register_forward_pre_hook(lambda _, inputs: inputs[0] + 1)
    else:
        plain = module.forward
        module.forward = lambda hidden: plain(hidden) + 1
    assert_agree(model)
    assert not torch.allclose(outputs(model, RolloutArithmetic()), before, atol=0.01)


@pytest.mark.parametrize(("dtype", "autocast"), [("bfloat16", False), ("bfloat16", True), ("float32", True)])
def test_in_16_bits_rollouts_round_no_worse(path, dtype, autocast):
    model = shaken(load_model(path))
    exact = outputs(model, STANDARD)
    model.to(getattr(torch, dtype))
    with torch.autocast("cpu", enabled=autocast):
        lean, standard = outputs(model, RolloutArithmetic()), outputs(model, STANDARD)
    assert lean.dtype == standard.dtype
    assert 0 < (lean - exact).norm() < 1.25 * (standard - exact).norm()


def test_rollouts_allocate_less(path):
    class Allocated(TorchDispatchMode):
        elements = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and function._schema.returns[0].alias_info is None:
                self.elements += result.numel()
            return result

    model, counts = load_model(path), {(lean := RolloutArithmetic()): Allocated(), STANDARD: Allocated()}
    for ops, count in counts.items():
        with count:
            outputs(model, ops)
    assert counts[lean].elements < 0.85 * counts[STANDARD].elements
