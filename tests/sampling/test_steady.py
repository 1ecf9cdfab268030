"""The step of fixed shape."""

from functools import partial

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch._dynamo.testing import CompileCounter

from tests.tiny import FAMILIES, FURTHER, PROMPTS, end_of_turn, favour, sharpness
from trl_papo import SamplingConfig, load_model
from trl_papo.models import family_of
from trl_papo.sampling import Sampler
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.steady import SteadyDenoiser, steady_step

DECODERS = [name for name in FAMILIES + FURTHER if name != "bert"]
SIZES = {"max_completion_length": 14, "block_length": 4, "diffusion_steps": 14, "kv_cache": "dual", "temperature": 0.8}


def roll_out(model, denoiser, prompts=PROMPTS * 2, **settings):
    sampler = Sampler(model, SamplingConfig(**SIZES | settings), torch.Generator().manual_seed(0))
    return sampler.rollout(prompts, denoiser=denoiser)


def assert_same(first, second):
    assert torch.equal(first.tokens, second.tokens) and torch.equal(first.commit_step, second.commit_step)
    assert torch.equal(first.predictions, second.predictions)
    torch.testing.assert_close(first.entropy, second.entropy, equal_nan=True, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"remasking": "random", "stop_tokens_last": True},
        {"cfg_scale": 1.0, "confidence_threshold": 0.15, "top_p": 0.9},
        {"temperature": 0.0, "sub_block_length": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize("family", DECODERS)
def test_it_gives_the_plain_loops_trajectory(checkpoints, family, settings):
    model = load_model(checkpoints[family])
    favour(model, end_of_turn(model), 2.0 * sharpness(model))
    assert_same(roll_out(model, SteadyDenoiser, **settings), roll_out(model, Denoiser, **settings))


@pytest.mark.parametrize("family", ["llada", "converted", "llada2"])
def test_it_is_one_graph_for_each_batch_size_whatever_the_block_or_the_prompts(checkpoints, family):
    model = load_model(checkpoints[family])
    model = get_peft_model(model, LoraConfig(target_modules=family_of(model.config).lora_targets))
    head = model.get_output_embeddings()
    head.bias = torch.nn.Parameter(torch.zeros(head.out_features))
    head.bias.data[end_of_turn(model)] = 2.5 * sharpness(model)
    torch._dynamo.reset()
    counter, sizes = CompileCounter(), set()
    compiled = torch.compile(steady_step, backend=counter, fullgraph=True, dynamic=False)

    def step(*args):
        sizes.add(len(args[-1].ids))
        return compiled(*args)

    for prompts in (PROMPTS * 2, [[*prompt, 1, 2, 3, 4, 5] for prompt in PROMPTS * 2], PROMPTS[:1] * 10):
        assert_same(roll_out(model, partial(SteadyDenoiser, step=step), prompts), roll_out(model, Denoiser, prompts))
    assert 1 < counter.frame_count == len(sizes) and sizes <= {3, 5, 10}
