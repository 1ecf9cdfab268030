"""Nemotron-Labs-Diffusion against the outputs of transformers' own class for it."""

from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file
from torch.nn.functional import cross_entropy
from transformers import AutoModel

from tests.shared import CHECKPOINTS
from tests.spy import Spy, assert_on_policy
from tests.tiny import kl_for, make_trainer
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.algorithms import ALGORITHMS
from trl_papo.errors import PapoError
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.scoring.states import States
from trl_papo.sampling import Sampler
from trl_papo.sampling.cache_gap import token_gaps
from trl_papo.training.sft import collate, masked_states, sft_loss

FOLDER, MASK = CHECKPOINTS / "nemotron", 255


@pytest.fixture(scope="module")
def expected():
    return load_file(FOLDER / "expected.safetensors")


def prompts_of(expected):
    return [expected[f"prompt_{i}"].tolist() for i in range(3)]


def open_from(column, columns):
    """A mask that is causal, but for a full square from that column on."""
    return (torch.ones(columns, columns).tril().bool() | (torch.arange(columns)[:, None] >= column))[None, None]


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_logits_equal_its_own_with_an_open_block_and_without(expected, attention):
    model, ids = AutoModel.from_pretrained(FOLDER, attn_implementation=attention), expected["input_ids"]
    for name, column in (("logits", 64), ("causal_logits", 72)):
        torch.testing.assert_close(model(ids, open_from(column, 72)).logits, expected[name], atol=1e-4, rtol=0)


def test_a_plain_pass_opens_the_block_that_has_a_mask_also_beside_padding(expected):
    model, ids = load_model(FOLDER), expected["input_ids"].clamp(max=250)
    ids[:, 70] = MASK
    padded, mask = left_pad([*ids.tolist(), [1] * 75], 254, "cpu")
    wanted = model(ids, open_from(64, 72)).logits
    torch.testing.assert_close(model(padded, mask.long()).logits[:2, 3:], wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize("attention", ["sdpa", "eager"])  # with small steps, and in the plain loop
@pytest.mark.parametrize(("kind", "threshold"), [("completion", None), ("threshold_completion", 0.5)])
def test_greedy_completions_equal_its_own_alone_and_in_a_ragged_batch(expected, kind, threshold, attention):
    model, prompts = load_model(FOLDER, attn_implementation=attention), prompts_of(expected)
    config = SamplingConfig(max_completion_length=32, confidence_threshold=threshold)
    wanted = [expected[f"{kind}_{i}"].tolist() for i in range(3)]
    assert [generate(model, [prompt], config).completion_ids[0] for prompt in prompts] == wanted
    assert generate(model, prompts, config).completion_ids == wanted


@pytest.mark.parametrize("synthetic", [False, True])
def test_replay_gives_the_rollouts_probabilities_also_of_first_tokens_packed_or_not(expected, synthetic):
    sampler = Sampler(load_model(FOLDER), SamplingConfig(max_completion_length=24, temperature=1.0))
    found = sampler.rollout(prompts_of(expected), whole_canvas=True, seed=0)
    assert token_gaps(sampler, found, 100, 8, torch.Generator()).abs().max() < 1e-4
    assert found.commit_step[:, :24:8].tolist() == [[0, 8, 16]] * 3

    rows, steps = torch.arange(3).repeat(4), torch.tensor([0, 8, 11, 16]).repeat_interleave(3)
    canvas, scored = found.state(rows, steps), found.commit_step[rows] == steps[:, None]
    states = States(found.prompt_ids[rows], found.prompt_mask[rows], canvas, found.tokens[rows], scored, synthetic)
    policy = sampler.policy
    torch.testing.assert_close(policy.log_probs(states)[0][scored], found.confidence[rows][scored].log())
    states = replace(states, scored=(canvas == MASK) & found.in_canvas)
    assert policy.packs
    torch.testing.assert_close(policy._packed_hidden(states), policy._plain_hidden(states, False), atol=1e-4, rtol=0)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_first_ratio_is_1(algorithm, tmp_path):
    settings = {"block_length": None, "max_completion_length": 16, "beta": kl_for(algorithm, 0.1), "learning_rate": 0.0}
    trainer = make_trainer(str(FOLDER), tmp_path, trainer_class=Spy, algorithm=algorithm, max_steps=1, **settings)
    trainer.train()
    assert_on_policy(trainer._cycle)


def test_the_sft_loss_is_the_makers_as_computed_block_by_block(expected):
    sampler, prompts = Sampler(model := load_model(FOLDER), SamplingConfig()), prompts_of(expected)[:2]
    rows = [{"prompt_ids": prompt, "response_ids": list(range(20, 36))} for prompt in prompts]
    batch = collate(rows, sampler.special, least=0, overhang=0)
    torch.manual_seed(1)
    states, rates = masked_states(batch, sampler.policy)
    assert states.scored[:, ::8].any()

    total = 0.0
    for prompt, clean, noisy, rate in zip(
        map(torch.tensor, prompts), states.targets, states.canvas, rates, strict=True
    ):
        following = model(torch.cat([prompt, clean])[None]).logits[0, len(prompt) - 1 : -1]
        total += cross_entropy(following, clean, reduction="sum")
        for start in (0, 8):
            block = slice(start, start + 8)
            ids, masked = torch.cat([prompt, clean[:start], noisy[block]]), noisy[block] == MASK
            logits = model(ids[None], open_from(len(ids) - 8, len(ids))).logits[0, -8:]
            total += cross_entropy(logits[masked], clean[block][masked], reduction="sum") / rate
    torch.manual_seed(1)
    torch.testing.assert_close(sft_loss(batch, sampler.policy), total / 32)


def test_editing_is_refused():
    with pytest.raises(PapoError, match="editing_threshold=0.5 does not work with Nemotron"):
        generate(load_model(FOLDER), [[1]], SamplingConfig(editing_threshold=0.5))
