import itertools
import random
from statistics import fmean

import pytest

from trl_papo.grading.samples import majority, pass_at
from trl_papo.grading.stats import Mean, interval, sampled_interval


def test_right_or_wrong_scores_get_wilsons_interval():
    assert interval([1] * 5 + [0] * 5) == pytest.approx((0.2366, 0.7634), abs=1e-4)
    assert interval([0] * 10) == pytest.approx((0, 0.2775), abs=1e-4)


def test_partial_scores_get_the_normal_interval():
    half = 1.96 * (0.0625 / 99) ** 0.5
    assert interval([0.25, 0.75] * 50) == pytest.approx((0.5 - half, 0.5 + half), abs=1e-4)


@pytest.mark.parametrize("scores", [[], [0.5], [0.5] * 40])
def test_scores_with_no_spread_do_not_claim_certainty(scores):
    low, high = interval(scores)
    assert 0 <= low < 0.4 and 0.6 < high <= 1


@pytest.mark.parametrize("n", range(1, 7))
def test_pass_at_k_equals_a_count_over_all_subsets(n):
    for scores in [*itertools.product([0, 1], repeat=n), [0.25, 1, 0, 0.5, 0.25, 0.75][:n]]:
        for k in range(1, n + 1):
            assert pass_at(k, scores) == pytest.approx(fmean(map(max, itertools.combinations(scores, k))))


def test_pass_at_k_takes_more_subsets_than_a_float_can_count():
    assert pass_at(1024, [1] + [0] * 2047) == pytest.approx(0.5)


def test_a_tied_vote_is_shared_and_no_answer_never_wins():
    assert majority(["a", "b", "c", "c", "b"], [0, 1, 0, 0, 1]) == majority(["c", "b"], [0, 1]) == 0.5
    assert majority([None, None, "a"], [0, 0, 1]) == 1
    assert majority([None, None], [1, 1]) == 0


@pytest.mark.parametrize("means", [[0] * 10, [1] * 3, [1, 0, 0], [1] * 9 + [0] * 40])
def test_problems_that_always_fail_or_succeed_get_wilsons_interval(means):
    assert sampled_interval(means) == pytest.approx(interval(means))


# Each draws one problem's chance of a right sample, and has the mean of those chances.
POPULATIONS = {
    "all or nothing": (lambda rng: rng.random() < 0.5, 0.5),
    "mostly all or nothing": (lambda rng: rng.betavariate(0.3, 0.2), 0.6),
    "spread evenly": (lambda rng: rng.random(), 0.5),
    "all alike": (lambda rng: 0.3, 0.3),
    "nearly always wrong": (lambda rng: rng.betavariate(0.1, 1.9), 0.05),
    "nearly always right": (lambda rng: rng.betavariate(4.9, 0.1), 0.98),
    "a few easy among hard": (lambda rng: 1 if rng.random() < 0.05 else 0.01, 0.0595),
}


def coverage(population, problems, counts, trials):
    """The share of trials in which the interval holds the true mean. `counts` are the samples a problem may have."""
    (draw, truth), rng, hits = POPULATIONS[population], random.Random(0), 0
    for _ in range(trials):
        drawn = [(problem, draw(rng), rng.choice(counts)) for problem in range(problems)]
        samples = [(float(rng.random() < chance), problem) for problem, chance, count in drawn for _ in range(count)]
        mean = Mean.of(*zip(*samples, strict=True))
        hits += mean.low <= truth <= mean.high
    return hits / trials


@pytest.mark.parametrize("population", POPULATIONS)
def test_intervals_over_few_problems_cover_at_least_at_about_their_rate(population):
    assert coverage(population, 5, [8], 400) >= 0.91
    assert coverage(population, 20, [1, 2, 16], 400) >= 0.91


@pytest.mark.parametrize("population", ["mostly all or nothing", "spread evenly"])
def test_intervals_over_many_problems_are_not_too_wide_either(population):
    assert 0.925 <= coverage(population, 60, [2, 6], 600) <= 0.975
