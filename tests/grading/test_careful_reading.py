"""Closing sentences, choices and references are read as a careful person would read them."""

import pytest

from tests.tasks.examples import PUZZLE, SOLUTION, grade, read, reply, rewards, task
from trl_papo.errors import PapoError

QUESTION = "Three friends run a stall that earns $30 a day. How much does it earn in 7 days, or 1,000 hours?"


@pytest.mark.parametrize(
    ("sentence", "value"),
    [
        ("The stall earns **$210** in 7 days.", 210),
        ("It earns $210 over the 7 days.", 210),
        ("They have 210 dollars after working 7 days at $30 a day.", 210),
        ("The total is 210 dollars if there are 7 days.", 210),
        ("It makes 210 dollars for 1,000 hours.", 210),
        ("In 7 days, the stall earns $210.", 210),
        ("If they work 7 days, they will have $210.", 210),
        ("It earns $210 in total over a 7-day week.", 210),
        ("It earns 210 dollars (30 dollars each day).", 210),
        ("Just **210** dollars buy 7 days.", 210),
        ("It earns from 30 to 210 dollars.", None),
        ("It earns **210** plus 7 dollars.", None),
        ("The 3 friends earn $210.", 210),
        ("It earns $30 in 7 days.", 30),
        ("It earns $210 in 8 days.", None),
        ("It earns $210 in **7** days.", None),
        ("It earns 210 or 7 dollars.", None),
        ("It earns 210 and 7 dollars.", None),
        ("It earns 210 to 30 dollars.", None),
        ("It earns 210 over 7.", None),
        ("It earns 210 divided by 7 days.", None),
        ("It earns 210 minus the 30 dollars.", None),
        ("It earns $210 in 7 days, or maybe $200.", None),
        ("It earns $210, but perhaps only the $30.", None),
        ("It earns more than $210 in 7 days.", None),
        ("It does not earn $210 in 7 days.", None),
        ("It earns 7 dollars in 210 days.", None),
        ("I got 210 at first, so the answer is 7.", 7),
    ],
)
@pytest.mark.parametrize(("name", "column"), [("gsm8k", "question"), ("math500", "problem")])
def test_a_sentence_may_repeat_the_question_s_numbers_beside_its_answer(name, column, sentence, value):
    for completion in (f"**Answer:** {sentence}", f"We multiply.\n{sentence}", reply(sentence)):
        accepted = [
            n for n in (210, 200, 30, 7) if grade(name, completion, answer=str(n), **{column: QUESTION}).verified
        ]
        assert accepted == ([value] if value else [])


def test_the_reward_finds_the_question_in_a_prompt_of_the_user_s_own():
    (reward,) = (each for each in task("gsm8k").rewards() if each.__name__ == "gsm8k_correctness")
    prompts = [[{"role": "user", "content": QUESTION}], [{"role": "user", "content": "How much?"}]]
    assert reward(["It earns $210 in 7 days."] * 2, ["210"] * 2, prompts=prompts) == [2, 0]


PROBLEMS = [
    "Which is prime? A. 4 B. 6 C. 11 D. 1/2",
    "Which is prime?\n(A) 4\n(B) 6\n(C) 11\n(D) 1/2\nAnswer with a letter.",
    "Which is prime? $\\textbf{(A)}\\ 4 \\qquad \\textbf{(B)}\\ 6"
    " \\qquad \\textbf{(C)}\\ 11 \\qquad \\textbf{(D)}\\ 1/2$",
]


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(
    ("completion", "letter"),
    [
        *[(f"\\boxed{{{box}}}", "C") for box in ("C. 11", "\\textbf{(C)}\\ 11", "\\text{C: } 11", "11 \\text{ (C)}")],
        *[(f"\\boxed{{{box}}}", "C") for box in ("C) 11", "C (11)", "\\text{Option C}")],
        *[(f"\\boxed{{{box}}}", None) for box in ("C. 6", "C. 11 or B. 6", "C, B", "(C) 11, (B) 6", "C + 11")],
        ("The answer is **C. 11**.", "C"),
        ("Answer: C. It has no other divisor.", "C"),
        ("Answer: C. It is prime as 2 and 3 do not divide it.", "C"),
        ("Answer: I think it is C.", "C"),
        ("Answer: C. 11, because 4 and 6 are even.", "C"),
        *[(f"Answer: C. {text}", None) for text in ("6", "The prime one is 6.", "Or is it B?", "12")],
        *[(f"So \\boxed{{p = 11}}.\n\n{line}", "C") for line in ("Answer: C", "**Answer: (C) 11**", "**C**")],
        *[(f"So \\boxed{{p = 11}}{line}", "C") for line in (", which is option C.", ".\nThe correct choice is (C).")],
        ("So \\boxed{p = 11}.\n**Final answer:**\nC", "C"),
        ("<reasoning>\\boxed{p = 11}</reasoning><answer>C. 11</answer>", "C"),
        *[
            (f"So \\boxed{{p = 11}}.\n{line}", None)
            for line in ("Answer: C or B", "It is not option C.", "B. 6\nC. 11")
        ],
        *[(f"So \\boxed{{p = 11}}.\n{line}", None) for line in ("Answer: C\nOr perhaps B.", "Option C is too large.")],
        ("Answer: C\nThen again, \\boxed{p = 6}", None),
        ("\\boxed{B}\nAnswer: C", None),
        ("\\boxed{C}\nOption B is even.", "C"),
    ],
)
def test_a_choice_is_its_letter_unless_anything_contradicts_it(problem, completion, letter):
    accepted = [each for each in "BC" if grade("math500", completion, problem=problem, answer=each).verified]
    assert accepted == ([letter] if letter else [])


def test_an_option_s_text_may_be_words_or_another_spelling_of_its_value():
    row = {"problem": "Which? A. Rome B. Both A and C C. Paris D. 1/2"}
    assert grade("math500", "\\boxed{x}<answer>C. Paris</answer>", **row, answer="C").verified
    assert not grade("math500", reply("C. Rome"), **row, answer="C").verified
    assert grade("math500", reply("B. Both A and C"), **row, answer="B").verified
    assert grade("math500", "\\boxed{D. 0.5}", **row, answer="(D)").verified
    assert grade("math500", "\\boxed{C}", **row, answer="C. Paris").verified


def test_a_closing_letter_leaves_a_boxed_value_standing_where_the_reference_is_a_value():
    completion = "\\boxed{11}\nAnswer: C"
    assert [rewards("math500", completion, answer=each)["math_correctness"] for each in ("11", "C", "6")] == [2, 2, 0]


@pytest.mark.parametrize("layout", ["<answer> {} </answer>", "<think>\\boxed{{9}}</think>\n<answer>\n{}\n</answer>"])
def test_a_reference_may_stand_in_answer_tags(layout):
    assert read("gsm8k", question="?", answer=layout.format("1,200"))["answer"] == "1200"
    assert read("gsm8k", question="?", answer=layout.format("\\boxed{3}"))["answer"] == "3"
    for column in ("answer", "solution"):
        for written in ("x + 1", "$x + 1$", "\\boxed{x + 1}"):
            assert read("math500", problem="?", **{column: layout.format(written)})["answer"] == "x + 1"
    assert read("countdown", nums=[1, 2], target=layout.format(3))["target"] == 3
    assert read("sudoku", puzzle=PUZZLE, solution=layout.format(SOLUTION))["solution"] == SOLUTION


@pytest.mark.parametrize("name", ["gsm8k", "math500"])
def test_empty_answer_tags_are_no_reference(name):
    with pytest.raises(PapoError, match="data.csv, row 7: cannot read 'answer'"):
        read(name, question="?", problem="?", answer="<answer> </answer>")
