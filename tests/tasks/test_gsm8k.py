import pytest

from tests.shared import SHARED, needs_shared
from tests.tasks.examples import grade, read, reply, rewards, task
from trl_papo.errors import PapoError


@pytest.mark.parametrize("ending", ["", "\n", "<|eot_id|><|endoftext|>"])
def test_a_perfect_reply_earns_all_five_rewards(ending):
    assert list(rewards("gsm8k", reply("-18") + ending, answer="-18").values()) == [0.5, 0.5, 0.5, 0.5, 2.0]


def test_text_after_the_answer_costs_a_thousandth_a_visible_character():
    earned = rewards("gsm8k", reply("18") + "\n\n ab  c\n")
    assert earned["xml_structure"] == pytest.approx(0.497)
    assert (earned["soft_format"], earned["strict_format"], earned["gsm8k_correctness"]) == (0, 0, 2)


def test_a_second_closing_tag_does_not_hide_trailing_text():
    assert rewards("gsm8k", reply("18") + "x" * 91 + "</answer>")["xml_structure"] == pytest.approx(0.4)


def test_tags_on_one_line_earn_the_soft_format_only():
    earned = rewards("gsm8k", "<reasoning>a\nb</reasoning> <answer>1.5</answer>")
    assert {name for name, value in earned.items() if value} == {"soft_format"}


@pytest.mark.parametrize(
    ("answer", "reference"),
    [
        ("1,234,567", "1234567"),
        ("\\boxed{\\$1{,}200.00}", "1200"),
        ("\\boxed{12\\,000 \\text{ m}^2}", "12000"),
        ("€ 12 000", "12000"),
        ("-$5", "-5"),
        ("\u22125 °C", "-5"),
        ("She has 18 eggs.", "18"),
        ("9 * 2 = 18", "18"),
        ("\\frac{36}{2}", "18"),
        ("-\\frac{1}{2}", "-1/2"),
        (".5", "1/2"),
        ("25%", "25"),
    ],
)
def test_the_verified_grader_reads_the_value_however_it_is_written(answer, reference):
    assert grade("gsm8k", reply(answer), answer=reference).verified == 1


@pytest.mark.parametrize(
    "answer",
    ["18,000", "1,8", "18.5", "-18", "17 or 18", "18/5", "18/0", "\\sqrt{18}", "18\\pi", "18+18", "18^18", "", "1 8"],
)
def test_a_different_or_hedged_value_is_wrong(answer):
    assert grade("gsm8k", reply(answer)).verified == 0


def test_the_protocols_differ_on_which_answer_counts():
    first_right, last_right = (grade("gsm8k", f"\\boxed{{{a}}}" + reply(b)) for a, b in [(18, 7), (7, 18)])
    assert (first_right.paper, first_right.verified, last_right.paper, last_right.verified) == (1, 0, 0, 1)


def test_the_paper_protocol_skips_boxes_without_a_number_and_stops_at_a_separator():
    assert grade("gsm8k", "\\boxed{...} \\boxed{18 of 20}").paper == 1
    assert grade("gsm8k", "<answer>3 and 18</answer><answer>4</answer>").paper == 1
    assert grade("gsm8k", "\\boxed{1,800}", answer="1800").paper == 0


@pytest.mark.parametrize("answer", ["Sum 3.\n#### 1,000", "1,000", "1000.0", " 1000 ", 1000, 1000.0])
def test_references_are_read_as_people_type_them(answer):
    assert read("gsm8k", Question="Q", ANSWER=answer) == {"question": "Q", "answer": "1000"}


@pytest.mark.parametrize("answer", ["many", "#### ", "1,5", None, "", float("nan"), True, [1], "1e999"])
def test_an_unreadable_reference_is_reported_with_its_row(answer):
    with pytest.raises(PapoError, match="data.csv, row 7"):
        read("gsm8k", question="Q", answer=answer)


@needs_shared
@pytest.mark.parametrize("file", ["gsm8k_test.jsonl", "gsm8k_train_1000.jsonl"])
def test_every_reference_is_right_against_itself(file):
    gsm8k = task("gsm8k", dataset_name=str(SHARED / "data" / file))
    rows = gsm8k.rows("test")
    as_written = [reply(record.values["answer"].split("####")[1]) for record in gsm8k.records("test")]
    assert {g.verified for g in gsm8k.grade(rows, as_written)} == {1}
    assert {g.paper for g in gsm8k.grade(rows, [reply(row["answer"]) for row in rows])} == {1}
