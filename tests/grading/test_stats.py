import pytest

from trl_papo.grading.stats import interval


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
