"""Seeded properties of the answer parsers, on text such as a half-denoised canvas holds."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.tasks.examples import ROWS, grade, reply, rewards, task
from trl_papo.grading.replies import boxes, last_answer, last_box

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

PIECES = ["<answer>", "</answer>", "<reasoning>", "</reasoning>", "\\boxed{", "\\frac{", "\\sqrt", "```", "<|eot_id|>"]
PIECES += [*"{}()\\\n $,.=+-*/0359²٣\x00", "####", "\\text{ ", "1234", "\ud800"]
noise = st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=25).map("".join)
balanced = st.recursive(
    st.sampled_from(["", "1", "x+2", "\\{", "\\}", "\\\\"]), lambda inner: st.builds("{}{{{}}}".format, inner, inner)
)
RIGHT = {"gsm8k": "18", "math500": "\\boxed{\\frac{1}{2}}", "countdown": "\\boxed{3+5-2}"}
RIGHT["sudoku"] = ROWS["sudoku"]["solution"]


def _check_any_text(name, text):
    result = grade(name, text)
    assert 0 <= result.paper <= 1 and result.verified in (0, 1)
    assert all(isinstance(value, float) and math.isfinite(value) for value in rewards(name, text).values())
    assert task(name).parse_answer(text) != ""


@pytest.mark.parametrize("name", ROWS)
@seeded
@given(text=noise, tagged=st.booleans())
def test_any_text_gets_finite_scores(name, text, tagged):
    _check_any_text(name, reply(text) if tagged else text)


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("piece", ["<answer>", "\\boxed{", "\\boxed{1}", "</reasoning> ", "9", "(", " ", "1,", "``` "])
def test_a_very_long_repetition_gets_finite_scores(name, piece):
    for text in (piece * 20_000, reply(f"\\boxed{{1{piece * 20_000}1}}")):
        _check_any_text(name, text)


@pytest.mark.parametrize("name", ROWS)
@seeded
@given(text=noise)
def test_no_working_spoils_a_right_final_answer(name, text):
    completion = text.replace("<|", "") + "\n" + reply(RIGHT[name])
    assert grade(name, completion).verified == 1
    assert task(name).parse_answer(completion) == task(name).parse_answer(reply(RIGHT[name])) is not None


@pytest.mark.parametrize("name", ROWS)
def test_a_chat_completion_and_one_with_stop_tokens_score_as_plain_text(name):
    plain = reply(RIGHT[name])
    assert rewards(name, [{"role": "assistant", "content": plain}]) == rewards(name, plain)
    assert rewards(name, plain + "<|im_end|>" + reply("\\boxed{7}")) == rewards(name, plain)


@pytest.mark.parametrize("name", ROWS)
def test_a_reply_with_no_answer_parses_to_none(name):
    assert task(name).parse_answer("<reasoning>\nLet me think") is None


@seeded
@given(before=noise, content=balanced)
def test_a_box_gives_back_its_balanced_content(before, content):
    assert last_box(f"{before} \\boxed{{{content}}} \\boxed{{unclosed") == content


def test_nested_boxes_and_repeated_tags_give_the_innermost():
    assert boxes("\\boxed{\\boxed{1}} \\fbox{2}") == ["1", "2"]
    assert last_answer("<answer>a</answer><answer><answer>b</answer></answer><answer>c") == "b"


@seeded
@given(value=st.integers(-(10**12), 10**12), form=st.sampled_from(["{}", "{:,}", "${:,}.00", "\\boxed{{{:,}}} cows"]))
def test_any_integer_is_read_back(value, form):
    assert task("gsm8k").parse_answer(reply(form.format(value))) == str(value)
