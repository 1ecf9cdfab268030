"""What each method masks and scores."""

import pytest
import torch

from tests.algorithms.support import MASK, algorithm, rollouts_of

ORDER = [1, 0, 3, 2, 5, 4, 7, 6]
ALL = torch.tensor(True)


def drawn(name, lengths, count, updates=1, order=ORDER, settings=None, **given):
    """Masks, scored tokens and weights as (rollouts, updates, K, L), and the share of the prompt that is masked."""
    rollouts = rollouts_of(lengths, [order] * len(lengths), count, updates=updates, **given)
    states = algorithm(name, **settings or {}).states(rollouts)
    parts = states.canvas == MASK, states.scored, states.scored if states.weights is None else states.weights
    shaped = (part.view(len(lengths), updates, count, -1) for part in parts)
    return *shaped, float((states.prompt_ids == MASK).float().mean())


def spelled(masks):
    return ["".join(str(int(flag)) for flag in row) for row in masks[0, 0]]


def test_justgrpo_shows_what_came_before_each_token_and_a_sample_of_steps_is_even():
    masked, scored, _, prompt = drawn("justgrpo", [3], 4, order=[0, 1, 2, 3])
    assert (spelled(masked), spelled(scored)) == (["1111", "0111", "0011", "0001"], ["1000", "0100", "0010", "0000"])
    weights = drawn("justgrpo", [8], 3, 3000, order=list(range(8)))[2]
    assert prompt == 0 and weights.sum(dim=2).mean(dim=1)[0].tolist() == pytest.approx([1 / 8] * 8, abs=0.01)


def test_espo_spreads_a_groups_mask_counts_and_pairs_each_state_with_its_complement():
    masked, scored, weights, prompt = drawn("espo", [2, 5, 8], 4, 2000, trained=ALL)
    counts = masked.sum(dim=3)[:, :, ::2]
    assert prompt == 0 and torch.equal(masked, scored) and (masked[:, :, ::2] ^ masked[:, :, 1::2]).all()
    assert ((counts[1:] - counts[:-1]) % 9 == 3).all() and not torch.equal(counts[..., 0], counts[..., 1])
    assert weights.sum(dim=2).mean(dim=(0, 1)).tolist() == pytest.approx([1] * 8, abs=0.03)  # so the ELBO is unbiased


def test_gdpo_masks_at_the_nodes_of_a_quadrature():
    masked, _, weights, prompt = drawn("gdpo", [3], 3, 200, order=list(range(20)), trained=ALL)
    assert prompt == 0 and (masked.sum(dim=3) == torch.tensor([2, 10, 17])).all() and masked[0, :, 0].any(dim=0).all()
    assert weights[0, 0].amax(dim=1).tolist() == pytest.approx(
        [5 / 18 / 0.1127, 4 / 9 / 0.5, 5 / 18 / 0.8873], rel=1e-3
    )


def test_spg_masks_part_of_one_block_all_after_it_and_a_little_before_it():
    masked, scored, _, prompt = drawn("spg", [11], 2, 3000, order=list(range(16)), block_length=4)
    assert prompt == pytest.approx(0.15, abs=0.01) and masked[..., 11:].all() and not scored[..., 11:].any()
    assert torch.equal(masked[..., :11], scored[..., :11])
    # The blocks 0, 1, 2, 3 count modulo the 3 that are reached. Within one of n tokens, (n + 1) / 2n are masked.
    first, second, third = 0.5 * 5 / 8 + 0.5 * 0.15, 0.5 + 0.25 * 5 / 8 + 0.25 * 0.15, 0.75 + 0.25 * 4 / 6
    shares = masked.float().mean(dim=(0, 1, 2))[:11].tolist()
    assert shares == pytest.approx([first] * 4 + [second] * 4 + [third] * 3, abs=0.025)


def test_wd1_masks_the_whole_reply_and_some_of_the_prompt():
    masked, scored, _, prompt = drawn("wd1", [3], 1, 1000)
    assert masked.all() and spelled(scored) == ["11100000"] and prompt == pytest.approx(0.15, abs=0.02)


def test_coupled_grpo_scores_each_token_twice_at_a_rate_that_its_group_shares():
    masked, scored, weights, prompt = drawn("coupled_grpo", [6, 6], 3, 1000)
    assert prompt == 0 and masked[:, :, 0].all() and (scored.sum(dim=2) == torch.tensor([2] * 6 + [0] * 2)).all()
    rates = 0.5 / weights[:, :, 1].amax(dim=2)
    both = rates.isfinite().all(dim=0)
    assert (
        torch.equal(rates[0, both], rates[1, both]) and 0.2 <= rates.min() < 0.22 < 0.78 < rates[0, both].max() <= 0.8
    )
    assert float(masked[0, both & (rates[0] > 0.7), 1].float().mean()) == pytest.approx(0.75, abs=0.04)


def test_d2_scores_what_each_equal_segment_committed():
    masked, scored, _, prompt = drawn("d2", [7], 3, 500)
    assert spelled(masked) == ["11111111", "00101111", "00000011"] and prompt == pytest.approx(0.15, abs=0.02)
    assert spelled(scored) == ["11010000", "00101100", "00000010"]


def test_tracerl_merges_steps_and_on_a_block_model_takes_one_step_of_every_block():
    masked, scored, weights, prompt = drawn("tracerl", [5], 4)
    assert spelled(masked) == ["11111111", "00111111", "00001111", "00000011"] and prompt == 0
    assert spelled(scored) == ["11000000", "00110000", "00001000", "00000000"] and weights.max() == pytest.approx(1 / 3)
    # One token of the prompt shares the first block.
    blocks = {"block_causal": True, "block_length": 3, "shared_with_prompt": 1}
    masked, scored, *_ = drawn("tracerl", [8], 3, order=[1, 0, 4, 2, 3, 5, 7, 6], **blocks)
    assert (spelled(masked), spelled(scored)) == (
        ["11111111", "10101011", "00100010"],
        ["01010100", "10001001", "00100010"],
    )


def test_tracerl_drops_prompts_that_are_too_easy_or_too_hard():
    given = {
        "settings": {"tracerl_accuracy_range": [0.2, 0.8]},
        "group_accuracy": lambda: torch.tensor([0.1, 0.5, 0.9]),
    }
    _, scored, weights, _ = drawn("tracerl", [8] * 3, 2, **given)
    assert scored.sum(dim=(1, 2, 3)).tolist() == [0, 8, 0] and weights.max() == 1.5


def test_agrpo_draws_steps_by_entropy_up_to_the_last_word_and_undoes_that_in_its_weights():
    given = {"order": [0, 1, 1, 2, 3], "entropies": [[1.0, 1, 2, 4, 9]], "trained": ALL}
    masked, scored, weights, prompt = drawn("agrpo", [4], 8, 50, **given)
    assert prompt == 0 and spelled(scored) == ["10000"] + ["01100"] * 3 + ["00010"] * 4
    assert spelled(masked)[3:5] == ["01111", "00011"]
    assert weights.sum(dim=2).mean(dim=1)[0].tolist() == pytest.approx([1 / 3] * 4 + [0])


@pytest.mark.parametrize("name", ["espo", "gdpo", "spg", "wd1", "coupled_grpo", "d2"])
def test_no_two_updates_or_rollouts_share_their_noise(name):
    count = type(algorithm(name)).states_per_update
    states = algorithm(name).states(rollouts_of([64] * 2, [range(64)] * 2, count, updates=3, prompt=99, block_length=8))
    assert len(torch.cat([states.prompt_ids, states.canvas], dim=1).view(6, -1).unique(dim=0)) == 6
