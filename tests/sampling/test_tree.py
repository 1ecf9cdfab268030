"""The rollouts that methods ask for: trees, ForkGRPO's order of commits, and a record of the likeliest tokens."""

from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch

from tests.sampling.literal import IN_BLOCKS, SHIFTED, logits_of
from tests.test_method import early
from tests.tiny import MASK, PROMPTS
from trl_papo import SamplingConfig, load_model
from trl_papo.errors import PapoError
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling import Sampler
from trl_papo.sampling.commit import by_quota
from trl_papo.sampling.config import RolloutConfig

SIZES = {"max_completion_length": 12, "block_length": 4, "diffusion_steps": 12, "temperature": 1.0}


def rolled_out(model, prompts, whole_canvas=False, **settings):
    sampler = Sampler(model, RolloutConfig(**SIZES | settings), torch.Generator().manual_seed(0))
    return sampler.rollout(prompts, whole_canvas=whole_canvas)


def steps_of(model, trajectory, row):
    """Each step's state, the positions that it wrote, and the probabilities of a plain forward pass on it."""
    prompt = trajectory.prompt_ids[row][trajectory.prompt_mask[row]].tolist()
    present = trajectory.commit_step[row] >= 0
    for step in range(int(trajectory.steps[row])):
        state = trajectory.state(torch.tensor([row]), torch.tensor([step]))[0][present].tolist()
        with torch.no_grad():
            chances = logits_of(model, prompt, state).softmax(dim=-1)
        yield state, (trajectory.commit_step[row] == step).nonzero()[:, 0].tolist(), chances


@contextmanager
def passes():
    """Fills a list with each forward pass's rows of ids, and the number of outputs that it reads."""
    fed, hidden = [], Policy.hidden

    def watched(policy, frame, read, *rest):
        fed.append((frame.ids.tolist(), int(read.sum())))
        return hidden(policy, frame, read, *rest)

    with patch.object(Policy, "hidden", watched):
        yield fed


@pytest.mark.parametrize(
    ("family", "settings"),
    [("llada", {}), ("dream", {"remasking": "random"}), ("sdar", {}), ("converted", {})],
)
def test_leaves_share_their_ancestors_steps_and_each_is_a_real_rollout(checkpoints, family, settings):
    model, prompts = early(checkpoints[family], 1.0), [ids for ids in PROMPTS[:2] for _ in range(12)]
    trajectory = rolled_out(model, prompts, branches=(3, 2, 2), **settings)
    parents = [-1, 0, 0, 2, -1, 4, 4, 6, -1, 8, 8, 10]
    assert trajectory.parent.tolist() == parents + [parent + 12 * (parent >= 0) for parent in parents]
    assert trajectory.shared_steps.equal(torch.tensor([0, 8, 4, 8] * 6).minimum(trajectory.steps))
    assert trajectory.steps.min() < 8 < trajectory.steps.max() and len(trajectory.tokens.unique(dim=0)) > 9
    for row, (parent, shared) in enumerate(zip(trajectory.parent, trajectory.shared_steps, strict=True)):
        one, other = trajectory.state(torch.tensor([row, parent]), shared.repeat(2))
        assert parent < 0 or one.equal(other)
        for step, (_, written, chances) in enumerate(steps_of(model, trajectory, row)):
            expected = torch.special.entr(chances[written]).sum(dim=1)
            torch.testing.assert_close(trajectory.entropy[row, step, written], expected, atol=1e-4, rtol=0)
            assert trajectory.predictions[row, step, written].tolist() == trajectory.tokens[row, written].tolist()


@pytest.mark.parametrize(("family", "cache"), [("llada", "none"), ("llada", "dual"), ("sdar", "none")])
def test_a_tree_feeds_each_node_once(checkpoints, family, cache):
    """The steps on which branches part are shared too, so 4 x 4 leaves take 1 + 6 x 4 + 5 x 16 rows, not 12 x 16."""
    with passes() as fed:
        rolled_out(load_model(checkpoints[family]), [[5, 9, 2, 11]] * 16, True, branches=(4, 4), kv_cache=cache)
    counts, nodes = [len(rows) for rows, _ in fed], [1, *[4] * 6, *[16] * 5]
    if (family, cache) == ("llada", "none"):  # with no cache, branches that happen to be equal share a row too
        assert all(len(set(map(tuple, rows))) == len(rows) for rows, _ in fed)
        assert all(count <= most for count, most in zip(counts, nodes, strict=True)) and counts[-1] == 16
    else:
        assert counts == nodes


@pytest.mark.parametrize("settings", [{"kv_cache": "prefix"}, {"kv_cache": "dual", "cfg_scale": 1.0}], ids=str)
def test_a_branch_takes_over_its_parents_cache(llada, settings):
    model, prompts = early(llada, 1.0), [ids for ids in PROMPTS[:3] for _ in range(4)]
    tree, plain = (rolled_out(model, prompts, temperature=0.0, branches=shape, **settings) for shape in ((2, 2), ()))
    assert tree.tokens.equal(plain.tokens)
    torch.testing.assert_close(tree.entropy, plain.entropy, equal_nan=True, atol=1e-4, rtol=0)


@pytest.mark.parametrize("prompts", [PROMPTS[:4], PROMPTS[:1] * 6], ids=["unequal", "too_many"])
def test_prompts_that_are_no_whole_trees_are_refused(llada, prompts):
    with pytest.raises(PapoError, match="each prompt must be given 4 times"):
        rolled_out(load_model(llada), prompts, branches=(2, 2))


def test_the_leftmost_mask_is_committed_only_where_none_is_sure():
    confidence = torch.tensor([[0.1, 0.9, 0.2, 0.85], [0.99, 0.1, 0.7, 0.2], [0.9, 0.9, 0.9, 0.9]])
    masks = torch.tensor([[1, 1, 1, 1], [0, 1, 1, 1], [0, 0, 0, 0]]).bool()
    config = SamplingConfig(remasking="leftmost", confidence_threshold=0.8)
    chosen = by_quota(confidence, masks, torch.ones(3, dtype=torch.long), config)
    assert chosen.int().tolist() == [[0, 1, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0]]


def test_forks_sampler_goes_by_untempered_confidence_and_records_its_fallbacks(checkpoint):
    model, threshold, kinds = load_model(checkpoint), 0.08, set()
    rule = {"remasking": "leftmost", "confidence_threshold": threshold, "temperature": 0.6}
    trajectory = rolled_out(model, PROMPTS, **rule)
    in_blocks, shifted = (model.config.model_type in each for each in (IN_BLOCKS, SHIFTED))
    for row, prompt in enumerate(PROMPTS):
        lead = len(prompt) * in_blocks
        for step, (state, written, chances) in enumerate(steps_of(model, trajectory, row)):
            first = state.index(MASK)
            masks = [k for k, token in enumerate(state) if token == MASK and (lead + k) // 4 == (lead + first) // 4]
            masks = masks[:1] if in_blocks and shifted and (lead + first) % 4 == 0 else masks
            sure = [k for k in masks if chances[k, trajectory.predictions[row, step, k]] > threshold]
            assert written == (sure or [first])
            assert trajectory.fallback[row, written].tolist() == [not sure] * len(written)
            kinds.add((bool(sure), first in written))
    assert len(kinds) == 3 and not trajectory.fallback[trajectory.commit_step > 99].any()


@pytest.mark.parametrize("family", ["llada", "converted"])
def test_greedy_predictions_change_the_record_and_not_the_rollout(checkpoints, family):
    model = load_model(checkpoints[family])
    greedy, plain = (rolled_out(model, PROMPTS[:2], greedy_predictions=on) for on in (True, False))
    assert greedy.tokens.equal(plain.tokens) and not greedy.predictions.equal(plain.predictions)
    for step, (_, _, chances) in enumerate(steps_of(model, greedy, 0)):
        predicted = (~greedy.entropy[0, step].isnan()).nonzero()[:, 0]
        assert greedy.predictions[0, step, predicted].tolist() == chances[predicted, :MASK].argmax(dim=1).tolist()
