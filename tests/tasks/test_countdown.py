import itertools
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tasks.examples import grade, read, reply, rewards, task
from trl_papo.errors import PapoError
from trl_papo.grading.arithmetic import evaluate
from trl_papo.tasks.countdown import countdown_reward, generate_puzzles


@pytest.mark.parametrize(
    ("answer", "reward"),
    [
        ("3+5-2", 1),
        ("\\boxed{3 \\times \\left(5 - 2\\right) = 6}", 0.1),
        ("\\boxed{(3 + 5) \u2212 2 = 6}", 1),
        ("$3 + 5 - 2$", 1),
        ("-2+3+5", 1),
        ("3+5+2", 0.1),
        ("3+5-2)", 0.1),
        ("3)+(5-2", 0.1),
        ("3+5", 0),
        ("3+5-2+2-2", 0),
        ("6", 0),
        ("", 0),
    ],
)
def test_the_reward_is_full_partial_or_nothing(answer, reward):
    assert rewards("countdown", reply(answer)) == {"countdown_reward": reward}
    assert grade("countdown", reply(answer)).verified == (reward == 1)


@pytest.mark.parametrize(
    ("answer", "nums", "target", "right"),
    [
        ("\\boxed{\\frac{6}{1-\\frac{3}{4}}}", [1, 3, 4, 6], 24, 1),
        ("6 \\div 3 \\cdot 4", [3, 4, 6], 8, 1),
        ("6 ÷ 3 × 4", [3, 4, 6], 8, 1),
        ("1/49*49", [1, 49, 49], 1, 1),
        ("9/2", [9, 2], 4, 0),
        ("9//2", [9, 2], 4, 0),
        ("2**3", [2, 3], 8, 0),
        ("2^3", [2, 3], 8, 0),
        ("7%4", [7, 4], 3, 0),
        ("2.5*4", [2, 5, 4], 10, 0),
        ("2 3", [2, 3], 23, 0),
        ("4/(2-2)", [4, 2, 2], 0, 0),
        ("2*4", [2, 2, 4], 8, 0),
    ],
)
def test_only_the_four_exact_operations_count(answer, nums, target, right):
    assert grade("countdown", reply(answer), nums=nums, target=target).verified == right


def _combine(parts):
    (left, a), symbol, (right, b) = parts
    if a is None or b is None or (symbol == "/" and b == 0):
        return f"({left} {symbol} {right})", None
    return f"({left} {symbol} {right})", {"+": a + b, "-": a - b, "*": a * b, "/": a / (b or 1)}[symbol]


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.recursive(
        st.integers(0, 99).map(lambda n: (str(n), Fraction(n))),
        lambda part: st.tuples(part, st.sampled_from("+-*/"), part).map(_combine),
        max_leaves=8,
    )
)
def test_any_expression_has_the_value_of_its_tree(tree):
    assert evaluate(tree[0]) == tree[1]


def test_precedence_and_order_are_the_usual_ones():
    assert [evaluate(text) for text in ("2+3*4", "8-3-2", "8/4/2", "2*-3+1")] == [14, 3, 1, -5]


def _key(row):
    return tuple(sorted(row["nums"])), row["target"]


def test_the_generator_finds_exactly_the_puzzles_that_exist():
    existing = {
        (tuple(sorted((a, b, c))), value)
        for a, b, c in itertools.product(range(1, 6), repeat=3)
        for x, y in itertools.product("+-*/", repeat=2)
        for value in (evaluate(f"({a}{x}{b}){y}{c}"), evaluate(f"{a}{x}({b}{y}{c})"))
        if value in range(1, 6)
    }
    assert {_key(row) for row in generate_puzzles(len(existing), 3, largest=5)} == existing
    with pytest.raises(PapoError, match=f"at most {len(existing)} puzzles"):
        generate_puzzles(len(existing) + 1, 3, largest=5)


def test_the_generator_keeps_to_its_seed_and_operators():
    rows = generate_puzzles(30, 1, largest=12, operators="+")
    assert rows == generate_puzzles(30, 1, largest=12, operators="+") != generate_puzzles(30, 2, largest=12)
    assert (
        countdown_reward(
            [reply("+".join(map(str, row["nums"]))) for row in rows],
            [r["nums"] for r in rows],
            [r["target"] for r in rows],
        )
        == [1] * 30
    )


def test_generated_splits_share_no_puzzle():
    countdown = task("countdown", dataset_name="generated")
    keys = [_key(row) for split in ("train", "validation", "test") for row in countdown.rows(split)]
    assert len(keys) == len(set(keys)) == 20_256


@pytest.mark.parametrize("nums", ["30,100,93", "[30, 100, 93]", "30 100 93", "30;100;93", [30.0, "100", 93]])
def test_numbers_are_read_from_a_list_or_a_cell(nums):
    assert read("countdown", Input=nums, Output="1,023") == {"nums": [30, 100, 93], "target": 1023}


@pytest.mark.parametrize("nums", ["1,000,3", "1,000, 3", "30", 30100093, "3,x", [1.5, 2], [-1, 2], [[1], [2]]])
def test_unreadable_or_ambiguous_numbers_are_reported_with_their_row(nums):
    with pytest.raises(PapoError, match="data.csv, row 7"):
        read("countdown", nums=nums, target=3)
