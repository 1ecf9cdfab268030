"""Prompts and chats as other tools lay them out, and rows that cannot be read."""

import pandas
import pytest

from tests.tasks.examples import task, write_rows
from trl_papo.errors import PapoError
from trl_papo.tasks import TaskOptions, prompt_rows, sft_examples

ASKED, REPLY = [{"role": "user", "content": "It's {1}\n {2}"}], {"role": "assistant", "content": "Yes"}
SHAREGPT = [{"from": "Human ", "value": ASKED[0]["content"]}, {"from": "gpt", "value": "Yes"}]


def prompts(path, text=None, **options):
    if text is not None:
        path.write_text(text)
    return [row["prompt"] for row in prompt_rows(TaskOptions(dataset_name=str(path), **options), "test")]


@pytest.mark.parametrize(
    "lines", [["Hello, world", "Well, then", "So, what"], ['"Quoted" start', "a;b", "  indented"], ["Hi"], ["a", "b"]]
)
def test_a_text_file_is_one_prompt_a_line(tmp_path, lines):
    assert prompts(tmp_path / "a.txt", "\n\n".join(lines) + "\n") == lines


def test_a_text_file_with_a_header_is_still_a_table(tmp_path):
    assert prompts(tmp_path / "a.txt", "Prompt\nHi\n") == ["Hi"]
    assert prompts(tmp_path / "a.txt", "topic\nrain\n", prompt_template="On {topic}") == ["On rain"]
    for table in ("My question\tgold\nWhy?\t4\n", "question,gold\nWhy?,4\n"):  # as lines, it would show the answers
        with pytest.raises(PapoError, match="no column 'prompt'"):
            prompts(tmp_path / "a.txt", table)


@pytest.mark.parametrize("row", [{"messages": [*ASKED, REPLY]}, {"conversations": SHAREGPT}])
@pytest.mark.parametrize("way", ["jsonl", "csv", "parquet then csv"])
def test_a_conversation_is_a_prompt_without_its_reply_and_an_example_with_it(tmp_path, row, way):
    file, frame = write_rows(tmp_path / "a.jsonl", [row]), pandas.DataFrame([row])
    if way != "jsonl":
        frame.to_parquet(tmp_path / "a.parquet")
        (frame if way == "csv" else pandas.read_parquet(tmp_path / "a.parquet")).to_csv(file := tmp_path / "a.csv")
    assert prompts(file) == [ASKED]
    assert sft_examples(TaskOptions(dataset_name=str(file))) == [{"prompt": ASKED, "completion": "Yes"}]


def test_a_chat_that_is_cut_short_is_refused_and_other_brackets_stay_text(tmp_path):
    assert prompts(write_rows(tmp_path / "a.jsonl", [{"prompt": "['role', 'from']"}])) == ["['role', 'from']"]
    with pytest.raises(PapoError, match="cut short"):
        prompts(write_rows(tmp_path / "a.jsonl", [{"prompt": "[{'role': 'user', 'content': 'Wh..."}]))


def test_as_chat_decides_the_form_of_any_prompt(tmp_path):
    file = write_rows(tmp_path / "a.jsonl", [{"prompt": "Hi"}])
    assert prompts(file, as_chat=True) == [[{"role": "user", "content": "Hi"}]]
    assert task("gsm8k", as_chat=False, prompt_template="{question}").prompt({"question": "Hi"}) == "Hi"


def test_verls_rows_are_read_as_they_are_or_by_their_paths(tmp_path):
    row = {"prompt": [{"role": "user", "content": "1 + 1?"}], "reward_model": {"ground_truth": "2"}}
    file, wanted = write_rows(tmp_path / "a.jsonl", [row]), [{"problem": "1 + 1?", "answer": "2"}]
    for columns in (None, ["prompt=problem", "reward_model.ground_truth=answer"], ["prompt.-1.content=problem"]):
        assert task("math500", dataset_name=file, dataset_columns=columns).rows("test") == wanted
    (own,) = prompt_rows(TaskOptions(dataset_name=file, dataset_columns=["reward_model.ground_truth=gold"]), "test")
    assert own == row | {"gold": "2"}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.jsonl", '{"prompt": "a"}\n{"prompt": "torn\n{"prompt": "b"}\n'),
        ("a.jsonl", '{"prompt": ""}\n{"prompt": "a"}\n{"prompt": "b"}'),
        ("a.json", '[{"prompt": "a"}, 3, {"prompt": "b"}]'),
        ("a.csv", "prompt,n\na,1\nx,y,2\nb,3\n"),
    ],
)
def test_one_flag_leaves_out_unreadable_rows_and_counts_them(tmp_path, caplog, name, text):
    with pytest.raises(PapoError, match=r"row \d.*--skip_unreadable_rows"):
        prompts(tmp_path / name, text)
    assert prompts(tmp_path / name, skip_unreadable_rows=True) == ["a", "b"] and "Left out 1 of 3 rows" in caplog.text


@pytest.mark.parametrize("skip", [False, True])
def test_a_fault_in_every_row_is_the_files(tmp_path, skip):
    with pytest.raises(PapoError, match="row 2: no column 'prompt'") as refusal:
        prompts(tmp_path / "a.csv", "q\na\nb\n", skip_unreadable_rows=skip)
    assert "--skip" not in str(refusal.value)
