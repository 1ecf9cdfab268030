import json

import pytest

from tests.tasks.examples import ROWS, task, write_rows
from trl_papo.errors import PapoError
from trl_papo.tasks import TaskOptions, prompt_rows, sft_examples

CHAT = [{"role": "user", "content": "Hi"}]
REPLY = {"role": "assistant", "content": "Hello"}


@pytest.mark.parametrize("name", ROWS)
def test_a_prompt_shows_the_problem_and_asks_for_the_rewarded_format(name):
    (message,) = task(name).prompt(ROWS[name])
    assert message["role"] == "user" and str(next(iter(ROWS[name].values()))) in message["content"]
    assert "\n</reasoning>\n<answer>\n" in message["content"]


def test_a_template_leaves_latex_alone_and_never_puts_the_answer_in_a_box():
    template = "{problem} Use \\boxed{answer}, \\frac{a}{answer}, x^{2}, {1, 2} and {"
    math = task("math500", prompt_template=template, system_prompt="Be brief.")
    assert math.prompt({"problem": "{answer}?", "answer": "7"}) == [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": template.replace("{problem}", "{answer}?")},
    ]


@pytest.mark.parametrize(("template", "message"), [("{questoin}", "Did you mean {question}"), ("Go.", "same prompt")])
def test_a_template_that_would_lose_the_problem_is_refused(template, message):
    with pytest.raises(PapoError, match=message):
        task("gsm8k", prompt_template=template).prompt(ROWS["gsm8k"])


@pytest.fixture
def options(tmp_path):
    return lambda rows, **more: TaskOptions(dataset_name=write_rows(tmp_path / "own.jsonl", rows), **more)


def test_own_prompts_pass_their_other_columns_through(options):
    rows = prompt_rows(options([{"Prompt": "a"}, {"Prompt": "b", "Gold": 2}]), "train")
    assert rows == [{"prompt": "a", "Gold": None}, {"prompt": "b", "Gold": 2}]


def test_own_prompts_may_be_chats_or_come_from_a_template(options):
    assert prompt_rows(options([{"prompt": CHAT}, {"prompt": json.dumps(CHAT)}]), "test") == [{"prompt": CHAT}] * 2
    (row,) = prompt_rows(options([{"Word": "Hi"}], prompt_template="{word}", system_prompt="S"), "train")
    assert row == {"Word": "Hi", "prompt": [{"role": "system", "content": "S"}, *CHAT]}


@pytest.mark.parametrize("second", [{"prompt": CHAT}, {"prompt": ""}, {"prompt": [1]}, {"prompt": "b", "gold": "x"}])
def test_a_bad_own_row_is_named(options, second):
    with pytest.raises(PapoError, match=r"own.jsonl, \w+ 2"):
        prompt_rows(options([{"prompt": "a", "gold": 1}, second]), "train")


def test_s1k_rows_become_a_reasoning_and_an_answer_section(options):
    (example,) = sft_examples(options([{"question": "Why?", "thinking_trajectories": ["T1", "T2"], "attempt": "A"}]))
    assert example["completion"] == "<reasoning>\nT1\n</reasoning>\n<answer>\nA\n</answer>"
    assert "Why?" in example["prompt"][0]["content"] and "<reasoning>" in example["prompt"][0]["content"]


@pytest.mark.parametrize(
    ("row", "prompt"),
    [
        ({"prompt": "Hi", "completion": "Hello"}, "Hi"),
        ({"prompt": CHAT, "completion": [REPLY]}, CHAT),
        ({"messages": [*CHAT, REPLY]}, CHAT),
    ],
)
def test_sft_reads_trls_formats(options, row, prompt):
    assert sft_examples(options([row])) == [{"prompt": prompt, "completion": "Hello"}]


@pytest.mark.parametrize("row", [{"text": "Hi"}, {"messages": CHAT}, {"prompt": "Hi", "completion": CHAT}])
def test_an_sft_row_with_no_reply_is_named(options, row):
    with pytest.raises(PapoError, match=r"own.jsonl, \w+ 1"):
        sft_examples(options([row]))


def test_sft_on_gsm8k_teaches_replies_that_earn_every_reward_under_the_tasks_own_prompt(tmp_path):
    row = {"question": "How many?", "answer": "2 * 500 = <<2*500=1000>>1000 eggs.\nSo 1,000.\n#### 1,000"}
    file = write_rows(tmp_path / "a.jsonl", [row])
    (example,) = sft_examples(TaskOptions(task="gsm8k", dataset_name=file))
    assert example["prompt"] == task("gsm8k").prompt(row)
    assert (
        example["completion"] == "<reasoning>\n2 * 500 = 1000 eggs.\nSo 1,000.\n</reasoning>\n<answer>\n1000\n</answer>"
    )
    assert sum(reward([example["completion"]], answer=[row["answer"]])[0] for reward in task("gsm8k").rewards()) == 4


@pytest.mark.parametrize(("name", "message"), [("gsm8k", "needs the working"), ("countdown", "no worked solutions")])
def test_sft_refuses_a_tasks_rows_that_show_no_working(tmp_path, name, message):
    file = write_rows(tmp_path / "a.jsonl", [ROWS[name] | {"answer": "#### 18"}])
    with pytest.raises(PapoError, match=message):
        sft_examples(TaskOptions(task=name, dataset_name=file))
