"""Under `verified`, nothing inside a thought counts."""

import pytest

from tests.tasks.examples import ROWS, SOLUTION, grade, reply, rewards, task
from trl_papo.grading.replies import marked_answer
from trl_papo.grading.thoughts import TAGS, opens_thought, outside_thoughts
from trl_papo.tasks import TaskOptions, resolve_reward

ANSWERS = {
    "gsm8k": ("\\boxed{18}", "17"),
    "math500": ("\\boxed{1/2}", "\\boxed{1/3}"),
    "countdown": ("\\boxed{3+5-2}", "3+5+2+1"),
    "sudoku": (SOLUTION, "4" * 16),
}
CORRECTNESS = {"gsm8k": "gsm8k_correctness", "math500": "math_correctness"}


def earned(name, completion, **row):
    return rewards(name, completion, **row)[CORRECTNESS.get(name, f"{name}_reward")]


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize(
    ("layout", "counts"),
    [
        ("<think><answer>WRONG</answer></think>\n\nThe answer is RIGHT.", True),
        ("<answer>WRONG</answer>\n</think>RIGHT", True),
        ("<think>Hm.</think><answer>RIGHT</answer><think><answer>WRONG</answer></think>", True),
        ("<think>\n\n</think>\n\n<reasoning>\nSo.\n</reasoning>\n<answer>\nRIGHT\n</answer>", True),
        ("<think><answer>RIGHT</answer></think>\n\nThe answer is WRONG.", False),
        ("<think>\nAnswer: RIGHT\n</think>", False),
        ("<answer>RIGHT</answer></think>I cannot say.", False),
        ("<think>a</think><answer>RIGHT</answer></think>", False),
        ("<think>\n<answer>RIGHT</answer>", False),
        ("<think>a</think><answer>RIGHT</answer><think>Or is it", False),
        ("<think><answer>RIGHT</answer><|im_end|></think>RIGHT", False),
    ],
)
def test_only_what_stands_outside_a_closed_thought_is_an_answer(name, layout, counts):
    right, wrong = ANSWERS[name]
    completion = layout.replace("RIGHT", right).replace("WRONG", wrong)
    assert grade(name, completion).verified == counts
    assert (earned(name, completion) >= 1) == counts
    assert (task(name).parse_answer(completion) == task(name).parse_answer(reply(right))) == counts


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("opened", [{"thought_opened": True}, {"prompt": "Solve it.\n<think>\n"}])
def test_a_reward_knows_that_the_prompt_opened_the_thought(name, opened):
    right = reply(ANSWERS[name][0])
    assert earned(name, right, **opened) == 0
    assert earned(name, f"So.</think>{right}", **opened) == earned(name, right) >= 1


@pytest.mark.parametrize("name", ANSWERS)
def test_the_paper_protocol_still_reads_a_thought(name):
    result = grade(name, f"<think>{reply(ANSWERS[name][0])}")
    assert (result.paper, result.verified) == (1, 0)


@pytest.mark.parametrize(("opening", "closing"), TAGS.items())
def test_each_family_s_tags_hide_a_thought(opening, closing):
    assert marked_answer(f"{opening}\n\\boxed{{1}}{closing}<answer>2</answer>") == "2"
    assert marked_answer(f"{opening}\n\\boxed{{1}}") is None


def test_a_tag_in_quotation_marks_is_only_mentioned():
    code = 'def clean(s):\n    return re.sub("<think>.*?</think>", "", s).replace("<think>", "")'
    assert outside_thoughts(f'<think>Say "yes"</think>{code}') == code


@pytest.mark.parametrize(
    ("prompt", "opens"),
    [
        ("Assistant: <think>", True),
        ("Assistant:\n<think>\nOkay,", True),
        ("<think>\n\n</think>\n\n", False),
        ("Reason inside <think> tags first.", False),
        ([{"role": "user", "content": "Begin with <think>"}], False),
        ([{"role": "assistant", "content": "<think>\n"}], True),
    ],
)
def test_a_prompt_opens_a_thought_only_by_leaving_its_tag_open(prompt, opens):
    assert opens_thought(prompt) == opens


def test_the_steps_of_an_unfinished_thought_have_no_answer_to_keep():
    reward = resolve_reward("tse_labelled_reward", TaskOptions(task="gsm8k"))
    batch = {name: [value] for name, value in ROWS["gsm8k"].items()} | {"predictions": [[reply(18)] * 4]}
    assert reward([reply(18)], **batch) == [4]
    assert reward([reply(18)], **batch, thought_opened=[True]) == [0]


def test_a_draft_of_the_code_counts_only_under_the_paper_protocol():
    code = task("mbpp", unsafe_no_sandbox=True)
    row = {"text": "Double.", "test_list": ["assert f(2) == 4"], "test_setup_code": "", "tests": "assert f(2) == 4"}
    right, wrong = "def f(x):\n    return 2 * x\n", "def f(x):\n    return x\n"
    completions = [f"<think>\n{right}</think>\nNo idea.", f"<think>\n{right}", f"{wrong}</think>\n{right}"]
    assert [(each.paper, each.verified) for each in code.grade([row] * 3, completions)] == [(1, 0), (1, 0), (1, 1)]
    assert code.tests_passed(completions, **{name: [value] * 3 for name, value in row.items()}) == [0, 0, 1]
    assert code.parse_answer(completions[0]) is None
