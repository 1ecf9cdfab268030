"""oneDNN's matrix products must give what torch's default gives, and be used only where they gain."""

import pickle

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch import nn

from tests.models.test_arithmetic import shaken
from tests.tiny import PROMPTS
from trl_papo import SamplingConfig, load_model
from trl_papo.models.layers import products
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.scoring.states import States
from trl_papo.sampling import Sampler

pytestmark = pytest.mark.skipif(
    torch.accelerator.is_available() or not torch.backends.mkl.is_available(), reason="oneDNN is never used here."
)
GREEDY = SamplingConfig(max_completion_length=8, block_length=4, temperature=0.0)


@pytest.fixture
def calls(monkeypatch):
    """Pretend that this processor gains, and list the shapes of the rows that oneDNN is given."""
    seen, operator = [], products._onednn
    monkeypatch.delenv(products.SWITCH, raising=False)
    monkeypatch.setattr(products, "_is_amd_with_avx512", lambda: True)
    products.is_faster_here.cache_clear()
    assert products.is_faster_here()
    monkeypatch.setattr(products, "_onednn", lambda rows, weight: seen.append(rows.shape) or operator(rows, weight))
    yield seen
    products.is_faster_here.cache_clear()


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(products, "limits", lambda: products.Limits(2, 2, 2, 2))
    monkeypatch.setattr(products, "_WIDTH", 40)


def large_layer():
    products.use_fast_products(layer := nn.Linear(512, 512))
    return layer


def completions_and_gradients(path, lora, checkpointing=False):
    torch.manual_seed(0)
    model = load_model(path)
    if lora:
        model = get_peft_model(model, LoraConfig(target_modules=r".*\.(query|[qo]_proj)"))
    sampler = Sampler(shaken(model), GREEDY)
    final = sampler.rollout(PROMPTS, whole_canvas=True).tokens
    if checkpointing:
        model.train().activation_checkpointing_enable()
    masks = torch.full_like(final, sampler.policy.mask_id)
    states = States(*left_pad(PROMPTS, 0, "cpu"), masks, final, masks >= 0, synthetic=False)
    sampler.policy.log_probs(states)[0].mean().backward()
    return final, {name: weight.grad for name, weight in model.named_parameters() if weight.grad is not None}


@pytest.mark.parametrize(
    ("family", "lora", "checkpointing"),
    [("llada", False, False), ("converted", True, True), ("bert", False, True), ("sdar_moe", True, False)],
)
def test_completions_and_gradients_are_unchanged(
    checkpoints, family, lora, checkpointing, calls, any_size, monkeypatch
):
    final, gradients = completions_and_gradients(checkpoints[family], lora, checkpointing)
    assert calls and gradients
    calls.clear()
    monkeypatch.setenv(products.SWITCH, "0")
    expected = completions_and_gradients(checkpoints[family], lora, checkpointing)
    assert not calls and torch.equal(final, expected[0])
    torch.testing.assert_close(gradients, expected[1], atol=1e-5, rtol=0)


@pytest.mark.parametrize("rows", [17, 128, 700])
def test_any_number_of_rows_gives_the_same_result_from_a_few_shapes(rows, calls, any_size):
    hidden, weight, bias = (torch.randn(shape).requires_grad_() for shape in [(1, rows, 8), (50, 8), (50,)])
    results = [function(hidden, weight, bias) for function in (products.linear, nn.functional.linear)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(each.square().mean(), (hidden, weight, bias)) for each in results))
    assert {inputs for _, inputs in calls} == {8, 50} and {height for height, _ in calls} <= set(products._HEIGHTS)


def test_a_tiny_model_and_another_processor_are_left_alone(llada, calls, monkeypatch):
    Sampler(model := load_model(llada), GREEDY).rollout(PROMPTS)
    monkeypatch.setattr(products, "_is_amd_with_avx512", lambda: False)
    products.is_faster_here.cache_clear()
    assert not calls and products.FastLinear not in map(type, [*model.modules(), large_layer()])


@pytest.mark.parametrize(
    ("described", "side"),
    [("cpu family\t: 25\n", 256), ("cpu family\t: 26\n", 192), ("AMD64 Family 26 Model 2", 192), ("arm", 256)],
)
def test_smaller_products_gain_from_zen_5_on(described, side, monkeypatch):
    monkeypatch.setattr(products, "_processor", lambda: described)
    assert products.limits.__wrapped__().side == side


def test_few_rows_autocast_the_compiler_and_transforms_keep_torchs_own_product(calls):
    layer, hidden = large_layer(), torch.randn(64, 512)
    layer(hidden[:2])
    with torch.autocast("cpu"):
        assert layer(hidden).dtype == torch.bfloat16
    torch.compile(layer, backend="eager", fullgraph=True)(hidden)
    torch.func.grad(lambda rows: layer(rows).sum())(hidden)
    assert not calls
    layer(hidden)
    assert calls


@pytest.mark.parametrize("error", [AttributeError, RuntimeError])
def test_an_operator_that_is_absent_or_fails_is_not_used(error, calls, monkeypatch):
    def broken(*_):
        raise error

    layer, hidden = large_layer(), torch.randn(64, 512)
    expected = layer(hidden)
    monkeypatch.setattr(products, "_onednn", broken)
    if error is AttributeError:
        products.is_faster_here.cache_clear()
    torch.testing.assert_close(layer(hidden), expected)


def test_a_layer_is_pickled_as_torchs_own(calls):
    pickled = pickle.dumps(layer := large_layer())
    assert type(layer) is products.FastLinear and b"trl_papo" not in pickled
    torch.testing.assert_close(pickle.loads(pickled).state_dict(), layer.state_dict())
