import pytest

from tests.shared import SHARED, needs_shared
from tests.tasks.examples import grade, read, reply, rewards, task
from trl_papo.errors import PapoError
from trl_papo.grading.latex import normalise
from trl_papo.grading.math_pool import POOL


@pytest.mark.parametrize(
    ("completion", "form", "correctness"),
    [
        (reply("\\boxed{0.5}"), 1.0, 2),
        (reply("\\frac{1}{2}"), 0.75, 0),
        ("\\boxed{\\frac12}" + reply("see above"), 0.75, 2),
        ("So \\boxed{\\frac{1}{3}}", 0.5, 0),
        ("<answer>\\boxed{\\frac{1}{2}", 0.25, 0),
        ("\\boxed{0.5}" + reply("3"), 0.75, 0),
    ],
)
def test_the_format_reward_is_tiered_and_correctness_needs_a_box(completion, form, correctness):
    assert rewards("math500", completion) == {"boxed_format": form, "math_correctness": correctness}


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("\\left( 1,\\! 2 \\right)", "(1,2)"),
        ("90^\\circ", "90"),
        ("\\$5\\%", "5"),
        ("3 \\text{ cm}", "3"),
        ("x = \\dfrac12", "\\frac{1}{2}"),
        ("\\tfrac1{72}", "\\frac{1}{72}"),
        ("2\\sqrt3", "2\\sqrt{3}"),
        ("\\sqrt[3]{2}", "\\sqrt[3]{2}"),
        (".25", "0.25"),
        (".5", "\\frac{1}{2}"),
        ("3/4", "\\frac{3}{4}"),
        ("\\text{east}", "\\text{east}"),
    ],
)
def test_normalisation_gives_one_spelling(written, plain):
    assert normalise(written) == plain


@pytest.mark.parametrize(
    ("answer", "reference", "paper", "verified"),
    [
        ("\\boxed{\\frac{2}{4}}", "\\frac{1}{2}", 0, 1),
        ("\\boxed{1} no, \\boxed{1/2}", "\\frac{1}{2}", 1, 1),
        ("\\boxed{1+x}", "x + 1", 0, 1),
        ("\\boxed{1000}", "1,000", 0, 1),
        ("\\boxed{2}", "2\\sqrt{3}", 0, 0),
        ("\\boxed{2}", "[2, 5)", 0, 0),
        ("\\boxed{\\frac{}{} 3}", "3", 0, 0),
        ("\\sqrt{2}", "2", 0, 0),
        ("\\sqrt{2}", "\\sqrt2", 0, 1),
        ("The value is 4.", "4", 0, 1),
    ],
)
def test_the_paper_compares_strings_and_the_verifier_values(answer, reference, paper, verified):
    result = grade("math500", reply(answer), answer=reference)
    assert (result.paper, result.verified) == (paper, verified)


@pytest.mark.parametrize(
    "columns",
    [
        {"answer": 18.0},
        {"answer": "18.0"},
        {"answer": "1.8E+01"},
        {"answer": "１８"},
        {"answer": "$18$"},
        {"Solution": "First \\boxed{1}, then $\\boxed{18}$."},
        {"answer": "", "solution": "It is $\\boxed 18$."},
    ],
)
def test_the_reference_comes_from_the_answer_or_the_solutions_box(columns):
    assert read("math500", problem="P", **columns) == {"problem": "P", "answer": "18"}


@pytest.mark.parametrize(
    "columns", [{"answer": None}, {"answer": "\\frac{1"}, {"answer": "1\frac12"}, {"solution": "18"}, {"answer": "$"}]
)
def test_an_unreadable_reference_is_reported_with_its_row(columns):
    with pytest.raises(PapoError, match="data.csv, row 7"):
        read("math500", problem="P", **columns)


@pytest.mark.parametrize("answer", [float("nan"), "inf", "N/A", "#DIV/0!"])
def test_a_spreadsheets_missing_value_is_not_taken_for_algebra(answer):
    with pytest.raises(PapoError, match="row 7.*missing value"):
        read("math500", problem="P", answer=answer)


def test_an_empty_answer_is_named_and_not_the_empty_solution_beside_it():
    with pytest.raises(PapoError, match="'answer' is empty"):
        read("math500", problem="P", answer="", solution="")


def test_only_a_spreadsheets_spellings_of_a_number_are_rewritten():
    typed = ["1 000", 1e-05, "2e-1", "0.50", "1,000"]
    assert [read("math500", problem="P", answer=a)["answer"] for a in typed] == ["1000", "0.00001", *typed[2:]]


@needs_shared
def test_every_reference_is_right_against_itself():
    math = task("math500", dataset_name=str(SHARED / "data" / "math500_test.jsonl"))
    rows = math.rows("test")
    boxes = [f"\\boxed{{{row['answer']}}}" for row in rows]
    assert {(g.paper, g.verified) for g in math.grade(rows, boxes)} == {(1, 1)}
    # The grader passes equal strings unasked, so math-verify is put to the same test directly.
    assert all(POOL.verify([(row["answer"], box) for row, box in zip(rows, boxes, strict=True)]))
