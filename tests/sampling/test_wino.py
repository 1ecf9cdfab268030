from functools import partial

import pytest
import torch

from tests.tiny import END_OF_TEXT, MASK, PROMPTS, STOPS, favour
from trl_papo import SamplingConfig, load_model
from trl_papo.errors import PapoError
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.sampling import Sampler
from trl_papo.sampling.wino import Wino


def rollout(model, prompts, length, block, draft, verify, **options):
    sampler = Sampler(model, SamplingConfig(max_completion_length=length, block_length=block))
    denoiser = partial(Wino, draft_threshold=draft, verify_threshold=verify)
    return sampler.rollout(prompts, record=False, denoiser=denoiser, **options)


@torch.no_grad()
def literal_wino(model, prompt, length, block, draft, verify):
    """The definition, one prompt and one token at a time: the completion, the steps and how many were revoked."""
    ids, steps, revoked = [*prompt, *[MASK] * length], 0, 0
    for start in range(len(prompt), len(ids), block):
        own, previous = list(range(start, min(start + block, len(ids)))), 30
        positions = [*range(len(ids)), *own]
        sees = torch.ones(len(positions), len(positions), dtype=torch.bool)
        sees[: len(ids), len(ids) :] = False
        for j, position in enumerate(own):
            sees[len(ids) + j, position] = False
        while masked := [i for i in own if ids[i] == MASK]:
            fed = torch.tensor([ids + [MASK] * len(own)])
            probs = model(fed, sees[None], torch.tensor([positions])).logits[0].softmax(-1)
            probs[:, MASK] = 0
            ranked = sorted(masked, key=lambda i: -probs[i].max())
            drafts = [i for i in ranked if probs[i].max() > draft][: min(max(int(0.7 * len(masked)), 5), 20)]
            drafts = drafts or ranked[:1]
            support = {i: probs[len(ids) + j, ids[i]] for j, i in enumerate(own) if i not in masked}
            doubted = sorted((i for i in support if support[i] < verify and len(drafts) > 1), key=support.get)
            for i in doubted[: previous - 1]:
                ids[i], revoked = MASK, revoked + 1
            for i in drafts:
                ids[i] = int(probs[i].argmax())
            previous, steps = len(drafts), steps + 1
        if stops := [i for i in range(len(prompt), own[-1] + 1) if ids[i] in STOPS]:
            return ids[len(prompt) : stops[0] + 1], steps, revoked
    return ids[len(prompt) :], steps, revoked


@pytest.mark.parametrize(
    ("length", "block", "draft", "verify", "stop_bias"),
    [(20, 8, 0.1, 0.9, 0.0), (40, 40, 0.0, 0.08, 0.0), (24, 12, 0.0, 0.3, 3.0)],
)
def test_a_ragged_batch_equals_the_literal_definition(llada, length, block, draft, verify, stop_bias):
    model = favour(load_model(llada), END_OF_TEXT, stop_bias)
    expected = [literal_wino(model, prompt, length, block, draft, verify) for prompt in PROMPTS]
    completions, steps, revoked = map(list, zip(*expected, strict=True))
    trajectory = rollout(model, PROMPTS, length, block, draft, verify)
    assert (trajectory.completion_ids, trajectory.steps.tolist()) == (completions, steps)
    assert sum(revoked) > 0
    assert not stop_bias or min(map(len, completions)) <= block


def test_one_forward_pass_a_step_drafts_and_revokes(llada):
    model, passes, canvases = load_model(llada), [], []
    model.get_input_embeddings().register_forward_hook(lambda *_: passes.append(1))
    trajectory = rollout(model, PROMPTS[:1], 10, 10, 0.0, 1.0, on_step=canvases.append)
    # All is drafted and all is doubted. 7 of 10; the other 3, less 7 - 1; 5 of 6, less 3 - 1; and so on.
    assert [int((canvas != MASK).sum()) for canvas in canvases] == [7, 4, 7, 6, 8, 7, 9, 10]
    assert len(passes) == trajectory.steps.item() == 8


def test_states_with_tokens_that_were_masked_again_are_rebuilt(llada):
    canvases = []
    trajectory = rollout(load_model(llada), PROMPTS[:1], 10, 10, 0.0, 1.0, on_step=canvases.append)
    steps = torch.arange(len(canvases))
    assert trajectory.state(torch.zeros_like(steps), steps + 1).equal(torch.cat(canvases))


def test_real_tokens_do_not_see_the_shadow_block(llada):
    model, seen = load_model(llada), []
    first_layer = next(iter(model.stack[0]))
    first_layer.register_forward_hook(lambda _, __, hidden: seen.append(hidden))
    rollout(model, PROMPTS[:1], 8, 4, 0.5, 0.9)
    model(torch.tensor([PROMPTS[0] + [MASK] * 8]))
    assert seen[0].shape[1] == seen[-1].shape[1] + 4
    torch.testing.assert_close(seen[0][:, :-4], seen[-1])


@pytest.mark.parametrize("family", ["dream", "sdar", "bert"])
def test_other_families_are_refused(checkpoints, family):
    with pytest.raises(PapoError, match="decoder='wino' cannot run"):
        DecodingConfig(decoder="wino").sampling(Checkpoint.open(checkpoints[family]).family)


@pytest.mark.parametrize(("length", "block"), [(256, 128), (48, 48)])
def test_the_default_block_is_the_methods_own(llada, length, block):
    config = DecodingConfig(decoder="wino", max_completion_length=length)
    assert config.sampling(Checkpoint.open(llada).family).block_length == block
