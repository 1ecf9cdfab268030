"""`score` on files with several samples of a problem, and the prompt-blind score."""

import json
import re
import sys
from pathlib import Path

import pytest

from tests.tasks.examples import ROWS, reply, write_rows
from trl_papo.cli.main import main
from trl_papo.tasks.gsm8k import GSM8K

REWARDS = """
def exact(completions, gold, **_):
    return [float(text == own) for text, own in zip(completions, gold)]


def by_keyword(completions, **columns):
    return exact(completions, columns["gold"])


def length(completions, **_):
    return [len(text) / 10 for text in completions]


def digits(completions, **_):
    return [int(text) for text in completions]
"""


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("sampled.py").write_text(REWARDS)

    def run(rows, by, *flags, as_json=True):
        scorer = ["--task", by] if by in ROWS else ["--reward_funcs", f"sampled.py:{by}"]
        assert main(["score", write_rows(Path("rows.jsonl"), rows), *scorer, *flags, *["--json"] * as_json]) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if as_json else printed

    return run


def sums(answers):
    """Problem i has the reference i, and a sample for each of its answers."""
    return [
        {"question": f"What is {i} + 0?", "answer": str(i), "completion": reply(each)}
        for i, own in enumerate(answers)
        for each in own
    ]


def test_32_samples_of_10_problems_get_the_interval_of_10(score):
    printed = score(sums([i + i % 2] for i in range(10)) * 32, "gsm8k", as_json=False)
    assert "320 completions of 10 problems" in printed and re.search(r"verified +50.0% +23.7% to 76.3%", printed)


def test_a_problem_counts_once_however_many_samples_it_has(score):
    rows = sums([[0] * 9, [1, 7, 7], [5, 6, 7]])
    result = score(rows, "gsm8k")
    expected = {"accuracy": 4 / 9, "pass@1": 4 / 9, "pass@2": 5 / 9, "pass@3": 2 / 3, "majority": 1 / 3}
    assert {name: result["verified"][name] for name in expected} == pytest.approx(expected)
    assert (result["n"], result["problems"], result["verified"].get("pass@4")) == (15, 3, None)
    assert "3 to 9 of each" in score(rows, "gsm8k", as_json=False)


@pytest.mark.parametrize(
    ("task", "right", "wrong"),
    [
        ("gsm8k", ["18", "18.0", "$18"], "17"),
        ("math500", ["\\boxed{2/4}", "\\boxed{0.50}", "\\boxed{\\frac12}"], "\\boxed{3}"),
        ("countdown", ["3+5-2", "5+3-2", "(5-2)+3"], "3+5+2"),
    ],
)
def test_equivalent_answers_vote_together_and_unparsed_ones_not_at_all(score, task, right, wrong):
    completions = [*map(reply, [wrong, wrong, *right]), *["I do not"] * 4]
    result = score([ROWS[task] | {"completion": text} for text in completions], task)["verified"]
    assert (result["accuracy"], result["majority"]) == (pytest.approx(1 / 3), 1)


@pytest.mark.parametrize("reward", ["exact", "by_keyword"])
def test_references_and_pictures_part_problems_and_incidental_columns_do_not(score, reward):
    problems = [("a", "1.png"), ("b", "1.png"), ("a", "2.png")]
    rows = [
        {"prompt": "Name it.", "gold": gold, "image": image, "sample": n, "seconds": n / 7, "completion": "ab"[n]}
        for gold, image in problems
        for n in range(2)
    ]
    result = score(rows, reward)
    assert (result["problems"], result["reward"]["pass@1"], result["reward"]["pass@2"]) == (3, 0.5, 1)


def test_a_task_that_drops_its_pictures_still_has_a_problem_for_each(score):
    assert score([sums([[0]])[0] | {"image": f"{n % 2}.png"} for n in range(6)], "gsm8k")["problems"] == 2


def test_rows_that_do_not_say_what_was_asked_are_not_merged(score):
    rows = [{"gold": "yes", "completion": "yes"}] * 4
    assert score(rows, "exact")["problems"] == 4
    assert score([row | {"problem_id": n // 2} for n, row in enumerate(rows)], "exact")["problems"] == 2


def test_a_graded_reward_has_no_pass_at_k(score):
    total = score([{"prompt": "Write.", "completion": text} for text in ("", "abc")], "length")["reward"]
    assert total["mean"] == 0.15 and "pass@1" not in total


def test_the_prompt_blind_reply_gets_its_score_on_the_same_rows(score):
    rows = [row | {"answer": "7"} if n < 3 else row for n, row in enumerate(sums([[99]] * 7))]
    result = score(rows + rows[-1:] * 5, "gsm8k")
    assert result["verified"]["prompt_blind"] == result["paper"]["prompt_blind"] == pytest.approx(3 / 7)
    again = score([row | {"completion": result["prompt_blind_reply"]} for row in rows], "gsm8k")
    assert again["verified"]["accuracy"] == again["paper"]["accuracy"] == pytest.approx(3 / 7)


def test_a_users_reference_and_the_models_own_reply_are_both_tried(score):
    rows = [{"prompt": f"{n}?", "gold": "aab"[n], "completion": "\x1b[2J" * n} for n in range(3)]
    assert score(rows, "exact")["reward"]["prompt_blind"] == pytest.approx(2 / 3)
    printed = score([row | {"gold": None} for row in rows], "length", as_json=False)
    assert "lower bound" in printed and "reward 0.800" in printed and "\x1b" not in printed


def test_a_reward_that_fails_on_a_reference_costs_only_that_reply(score):
    result = score([{"prompt": f"{n}?", "answer": "many", "completion": str(n)} for n in range(3)], "digits")
    assert (result["reward"]["prompt_blind"], result["prompt_blind_reply"]) == (2, "2")


@pytest.mark.parametrize(("is_slow", "flags", "replies"), [(False, [], 16), (True, [], 1), (False, ["0"], 0)])
def test_the_prompt_blind_score_has_a_bounded_cost(score, monkeypatch, is_slow, flags, replies):
    graded, grade = [], GSM8K.grade
    monkeypatch.setattr(GSM8K, "slow_rewards", is_slow)
    monkeypatch.setattr(GSM8K, "grade", lambda self, rows, texts: graded.append(len(rows)) or grade(self, rows, texts))
    score(sums([i + 100] * 2 for i in range(50)), "gsm8k", *["--prompt_blind_replies"] * len(flags), *flags)
    assert [size for size in graded if size > 1] == [100] + [50] * replies
