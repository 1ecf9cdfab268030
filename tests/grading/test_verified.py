"""The `verified` protocol accepts a right answer however it is written, and no changed one."""

import random
import re

import pytest

from tests.shared import SHARED, needs_shared
from tests.tasks.examples import grade, reply, rewards, task


def box(answer):
    return reply(f"\\boxed{{{answer}}}")


MATH = [  # the reference, right answers, wrong answers
    ("\\frac{1}{3^{50}}", ["3^{-50}"], ["\\frac{2}{3^{50}}", "0"]),
    ("0.00000003", ["3 \\times 10^{-8}"], ["0.00000001", "3 \\times 10^{-9}"]),
    ("(1, 10^{-20})", ["(1, \\frac{1}{10^{20}})"], ["(1, 0)", "(10^{-20}, 1)"]),
    ("\\frac{x}{10^{20}}", ["10^{-20} x"], ["\\frac{x}{10^{21}}"]),
    ("\\frac{1}{3}", ["0.333333", "⅓", "1/3"], ["0.33", "0.3334"]),
    ("0", ["1 - 1", "\\sin \\pi", "x = 0", "0.0"], ["y^2 + y = 0", "10^{-30}", "2x = 0"]),
    (
        "7",
        ["7 \\text{ cm}", "7\\,\\mathrm{m}^2", "7 apples", "007", "3 + 4 = 7", "f(2) = 7"],
        ["7s", "7 h", "7m", "7_8"],
    ),
    (
        "7",
        ["**7**", "\\mathbf{7}", "\\$7.", "７"],
        ["7 \\text{ million}", "x > 7", "\\text{not } 7", "7 \\text{ or } 8"],
    ),
    ("7", [], ["7 \\text{ or more}", "\\text{at least } 7", "\\pm 7", "7!", "7i", "[7, 8]", "\\text{negative } 7"]),
    ("12 \\text{ inches}", ["12", "12 \\text{ in}", "12 \\text{ inch}"], ["12 \\text{ feet}"]),
    ("2000000", ["2 \\text{ million}", "2{,}000{,}000", "2\\,000\\,000", "2 000 000", "2,000,000"], ["2"]),
    ("131_5", ["131_{5}", "131", "(131)_5"], ["131_6", "41", "113_5"]),
    ("BDAC", ["\\text{BDAC}", "B D A C"], ["ABCD", "CADB"]),
    ("BD", ["BD"], ["DB"]),
    ("\\text{listen}", ["Listen", "\\textbf{listen}"], ["silent", "\\text{silent}", "\\text{not listen}"]),
    ("\\text{(C)}", ["C", "(C)", "\\textbf{(C)}"], ["B", "\\text{(A)}", "C, D"]),
    ("\\text{(E)}", ["E"], ["2.718"]),
    ("xy", ["yx"], ["x"]),
    ("6:20", ["06:20", "6:20 \\text{ p.m.}"], ["3:10", "0.3", "6"]),
    ("6:20 \\text{ a.m.}", ["6:20 AM"], ["6:20 \\text{ p.m.}"]),
    ("y = 2x + 3", ["2x + 3", "y = 3 + 2x"], ["3", "y = 2x"]),
    ("3x - y + 4 = 0", ["4 + 3x - y = 0"], ["0"]),
    ("2, -3", ["-3, 2", "x = 2 \\text{ or } x = -3", "2 \\text{ and } -3"], ["2", "-3", "2, 3", "2, -3, 1"]),
    ("(2, 5]", ["2 < x \\le 5", "x \\in (2,5]", "2 < x ≤ 5"], ["2 \\le x \\le 5", "(2, 5)"]),
    ("25\\%", ["25", "0.25", "25 \\text{ percent}"], ["2.5"]),
    ("2\\sqrt{3}", ["2√3", "\\sqrt{12}", "\\sqrt{12} \\approx 3.46"], ["2", "3.46"]),
    ("\\frac{\\pi}{2}", ["π/2", "\\tfrac{1}{2}\\pi"], ["\\pi"]),
    ("1 + 2i", ["2\\mathrm{i} + 1"], ["1 - 2i", "3"]),
    ("2\\frac{1}{2}", ["2.5", "\\frac52"], ["1"]),
]


@pytest.mark.parametrize(("reference", "right", "wrong"), MATH, ids=[case[0] for case in MATH])
def test_a_latex_answer_is_judged_by_what_it_means(reference, right, wrong):
    verdicts = {answer: grade("math500", box(answer), answer=reference).verified for answer in (*right, *wrong)}
    assert verdicts == dict.fromkeys(right, 1) | dict.fromkeys(wrong, 0)


def test_a_longer_left_side_counts_only_where_the_problem_asks_for_it():
    row = {"answer": "9", "problem": "If $a - b = 9$ and $b = 0$, what is $a + b$?"}
    assert [grade("math500", box(f"a {sign} b = 9"), **row).verified for sign in "+-"] == [1, 0]


@pytest.mark.parametrize(
    ("reference", "right", "wrong"),
    [
        ("4500", ["4.5 thousand", "$4.5k", "45 hundred", "4 500"], ["4.5", "4500k", "4,500 million"]),
        ("-7", ["- 7", "minus 7", "negative 7 degrees", "–7°"], ["7", "--7"]),
        ("7", ["7:00", "7 p.m.", "7 dozen", "7kg", "7 m", "x = 7", "**7**", "7 more than Bo"], ["7:30", "-(7)", "7M"]),
        ("7", ["The total is $7$.", "It took 3 days, so the answer is 7"], ["x <= 7", "x != 7", "not 7", "7 or more"]),
        ("7", [], ["at most 7", "fewer than 7 cows", "half of 7", "7 squared", "≥ 7", "7 1/2", "7e3"]),
        ("13/4", ["3 1/4", "3\\frac{1}{4}", "3¼ cups", "3.25"], ["31/4", "3/4"]),
    ],
)
def test_a_number_is_judged_by_what_it_means(reference, right, wrong):
    verdicts = {answer: grade("gsm8k", reply(answer), answer=reference).verified for answer in (*right, *wrong)}
    assert verdicts == dict.fromkeys(right, 1) | dict.fromkeys(wrong, 0)


@pytest.mark.parametrize(
    ("answer", "right"),
    [
        *[(text, 1) for text in ("4 X 3 - 5", "`4*3-5`", "7 = 4 × 3 — 5", "4*3-5 = 12-5 = 7", "4*3-5 = \\boxed{7}")],
        *[(text, 1) for text in ("The expression is $4 \\times 3 - 5$.", "**(4 * 3) - 5 = 7**", "\\text{4*3-5}")],
        *[(text, 0) for text in ("4+3+5 or 4*3-5", "\\boxed{4+3+5}, \\boxed{4*3-5}", "4+3+5 = 4*3-5", "not 4*3-5")],
    ],
)
def test_an_expression_is_judged_by_what_it_means(answer, right):
    assert grade("countdown", reply(answer), nums=[3, 4, 5], target=7).verified == right


ANSWERS = {"gsm8k": ("18", "17"), "math500": ("1/2", "1/3"), "countdown": ("3+5-2", "3+5+2")}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize(
    ("layout", "counts"),
    [
        ("\\boxed{OTHER}<answer>THIS</answer>", True),
        ("<answer>OTHER</answer> No: <answer>THIS</answer>", True),
        ("<answer>THIS</answer> and \\boxed{OTHER}", True),
        ("\\boxed{OTHER}. On second thought, \\boxed{THIS}.", True),
        ("\\boxed{THIS}<answer>see above</answer>", True),
        ("<answer>\\boxed{THIS\n</answer>", True),
        ("<answer>boxed{THIS}</answer}", True),
        ("I get OTHER.\n**Answer:** THIS\nGood luck!", True),
        ("I get OTHER at first. So it is THIS.", True),
        ("\\boxed{OTHER} or \\boxed{THIS}", False),
        ("\\boxed{THIS}. No, \\boxed{THIS", False),
        ("That gives THIS and then", False),
    ],
)
def test_one_rule_says_where_the_final_answer_is(name, layout, counts):
    right, wrong = ANSWERS[name]
    for this, other in ((right, wrong), (wrong, right)):
        completion = layout.replace("THIS", this).replace("OTHER", other)
        assert grade(name, completion).verified == (counts and this == right)
        assert this == right or max(rewards(name, completion).values()) <= 1 - (name == "countdown") / 2


def changed(answer, rng):
    """Another answer: one digit, a sign or the scale differs."""
    digits = [match.start() for match in re.finditer(r"\d", answer)]
    if not digits:
        return answer[::-1] if re.fullmatch("[A-Za-z]+", answer) and answer != answer[::-1] else f"2 + {answer}"
    place = rng.choice(digits)
    other = str((int(answer[place]) + rng.randint(1, 8)) % 10 or 1 + (answer[place] == "1"))
    kinds = [answer[:place] + other + answer[place + 1 :]]
    if re.fullmatch(r"[1-9]\d*(\.\d+)?", answer):
        kinds += [f"-{answer}", f"{answer}t", f"{answer} million", f"x < {answer}", f"{answer} \\cdot 10^{{-9}}"]
    return rng.choice(kinds)


def accepted_changes(name, rows, rng):
    layouts = [box, reply, "The answer is ${}$.".format]
    answers = [changed(row["answer"], rng).replace("t", "k" if name == "gsm8k" else "t") for row in rows]
    grades = task(name).grade(rows, [rng.choice(layouts)(answer) for answer in answers])
    return [(row["answer"], answer) for row, answer, each in zip(rows, answers, grades, strict=True) if each.verified]


def test_no_changed_answer_is_accepted():
    rng = random.Random(0)
    forms = [
        "{}",
        "{}.{}",
        "\\frac{{{}}}{{{}}}",
        "{}\\sqrt{{{}}}",
        "({}, {})",
        "{}x + {}",
        "{}_{{1{}}}",
        "0.000000{}{}",
    ]
    forms += ["\\frac{{{}}}{{7^{{{}}}}}", "{} + {}i", "[{}, 1{}]", "{}\\pi"]
    references = [rng.choice(forms).format(rng.randint(2, 99), rng.randint(20, 59)) for _ in range(150)]
    assert accepted_changes("math500", [{"problem": "", "answer": each} for each in references], rng) == []
    numbers = [{"question": "", "answer": str(rng.randint(1, 10 ** rng.randint(1, 8)))} for _ in range(1000)]
    assert accepted_changes("gsm8k", numbers, rng) == []


@needs_shared
@pytest.mark.parametrize("name", ["gsm8k", "math500"])
def test_no_changed_answer_of_a_real_test_set_is_accepted(name):
    rows = task(name, dataset_name=str(SHARED / "data" / f"{name}_test.jsonl")).rows("test")
    assert accepted_changes(name, rows, random.Random(0)) == []
