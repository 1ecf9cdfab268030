import pytest
import torch

from trl_papo.algorithms.advantages import step_advantages, step_rewards
from trl_papo.algorithms.sapo import with_process_bonus
from trl_papo.algorithms.selection import Progress, draw_per_group, draw_per_rollout, step_entropies, step_probabilities
from trl_papo.algorithms.unigrpo import mask_rates
from trl_papo.training.sft import masked_loss

NAN = torch.nan


def progress(entropies, committed=None):
    entropies = torch.tensor(entropies, dtype=torch.float32)
    taken = (~entropies.isnan()).sum(dim=1)
    even = torch.minimum(torch.arange(entropies.shape[1]), taken[:, None])
    return Progress(entropies, even if committed is None else torch.tensor(committed), taken, len(entropies))


def generator():
    return torch.Generator().manual_seed(0)


def test_the_worked_example_comes_out():
    final = torch.tensor([1.0, 0.0, 0.0])
    process = torch.tensor([[0.0, 0.0, 0.3], [1.0, 0.1, 0.1]])  # (step, rollout)
    drawn = torch.tensor([0, 1, 0])
    rewards = step_rewards(final[None, None, :, None], process[drawn][:, None, :, None], weight=1.0)
    assert step_advantages(rewards, torch.ones(1))[:, 0].tolist() == pytest.approx([0.5667, -0.6333, -0.1333], abs=1e-4)


def test_a_none_adds_nothing_and_an_unscorable_rollout_is_left_out_of_the_baseline():
    outcome = torch.tensor([[1.0, NAN], [0.0, 2.0], [NAN, NAN]]).expand(3, 1, 3, 2)
    process = torch.tensor([[NAN, NAN], [0.5, NAN], [9.0, 9.0]]).expand(3, 1, 3, 2)
    advantages = step_advantages(step_rewards(outcome, process, 2.0), torch.tensor([1.0, 0.5]))
    assert advantages[:, 0].tolist() == [-0.5, 0.5, 0.0]  # totals of 1 and 2


@pytest.mark.parametrize("scale", ["none", "group", "batch"])
def test_equal_rewards_give_exactly_zero(scale):
    assert not step_advantages(torch.full((6, 2, 6, 1), 0.1), torch.ones(1), scale).any()


def test_a_steps_entropy_is_the_mean_over_its_masked_set():
    tokens = torch.tensor([[[1.0, 3.0, 9.0], [NAN, 4.0, 9.0], [NAN, NAN, 9.0]]])
    entropies = step_entropies(tokens, trained=torch.tensor([[True, True, False]]))
    torch.testing.assert_close(entropies, torch.tensor([[2.0, 4.0, NAN]]), equal_nan=True)


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0, 2.0, -1.0])
def test_steps_are_drawn_in_proportion_to_entropy_to_the_alpha(alpha):
    entropies = [[4.0, 1.0, 2.0, NAN], [0.5, 3.0, NAN, NAN]]
    steps, _ = draw_per_rollout(progress(entropies), alpha, 20000, generator())
    weights = (torch.tensor(entropies) ** alpha).masked_fill(torch.tensor(entropies).isnan(), 0)
    for row in range(2):
        shares = steps[row].bincount(minlength=4) / 20000
        torch.testing.assert_close(shares, weights[row] / weights[row].sum(), atol=0.012, rtol=0)
        assert not shares[weights[row] == 0].any()


def test_zero_entropies_and_huge_alphas_still_give_a_distribution():
    assert step_probabilities(torch.tensor([0.0, 0.0, NAN]), 1.0).tolist() == [0.5, 0.5, 0.0]
    assert step_probabilities(torch.tensor([0.0, 2.0, NAN]), 0.0).tolist() == [0.5, 0.5, 0.0]
    assert step_probabilities(torch.tensor([0.0, 9.0, 11.0]), 5000.0).tolist() == [0.0, 0.0, 1.0]


def test_a_group_draws_one_step_by_the_mean_entropy_of_those_still_running():
    steps, peers = draw_per_group(progress([[1.0, NAN, NAN, NAN], [3.0, 5.0, 3.0, NAN]]), 1.0, 20000, generator())
    torch.testing.assert_close(steps[1].bincount() / 20000, torch.tensor([0.2, 0.5, 0.3]), atol=0.012, rtol=0)
    assert torch.equal(steps[0], steps[1].clamp(max=1))  # step 1 is the ended rollout's end
    assert torch.equal(peers[0], steps.T) and torch.equal(peers[1], steps.T)


def test_rollouts_with_unequal_steps_are_matched_by_tokens_committed():
    entropies = [[1, 1, 1, 1, NAN], [1, 1, NAN, NAN, NAN], [1, NAN, NAN, NAN, NAN]]
    committed = [[0, 1, 3, 7, 8], [0, 5, 8, 8, 8], [0, 3, 3, 3, 3]]
    steps, peers = draw_per_rollout(progress(entropies, committed), 1.0, 200, generator())
    matched = [{int(s): p.tolist() for s, p in zip(steps[row], peers[row], strict=True)} for row in range(2)]
    assert matched[0] == {0: [0, 0, 0], 1: [1, 0, 0], 2: [2, 0, 1], 3: [3, 1, 1]}
    assert matched[1] == {0: [0, 0, 0], 1: [2, 1, 1]}


def test_unigrpos_rates_rise_evenly_from_the_first_to_one():
    assert (mask_rates(torch.tensor([2, 8, 0]), steps=8, draws=4) * 8).tolist() == [
        [2, 4, 6, 8],
        [8] * 4,
        [0, 2, 5, 8],
    ]
    assert mask_rates(torch.tensor([2]), steps=8, draws=1).tolist() == [[0.25]]


def test_sapo_adds_the_process_reward_to_positive_advantages_only():
    finished = torch.tensor([[1.0, 1.0, 0.0, 1.0], [1.0, 1.0, 1.0, 1.0], [0.0, 0.0, 0.0, 0.0]])
    advantages = with_process_bonus(torch.tensor([[0.5], [-1.0], [0.5]]), finished, torch.full((3,), 0.5))
    assert advantages[:, 0].tolist() == [0.75, -1.0, 0.0]


def test_the_sft_loss_divides_by_the_mask_rate_and_the_response_tokens():
    log_probs = torch.tensor([[-1.0, 0.0, -2.0], [0.0, -4.0, 0.0]])
    assert float(masked_loss(log_probs, torch.tensor([0.5, 0.25]))) == pytest.approx((3 / 0.5 + 4 / 0.25) / 6)
