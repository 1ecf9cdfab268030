"""Reference files, saved as users have them."""

import json

import pytest

from tests.shared import SHARED, needs_shared
from trl_papo.cli.main import main
from trl_papo.tasks import TaskOptions, get_task, prompt_rows, sft_examples

FILES = SHARED / "cases" / "files"
pytestmark = needs_shared


@pytest.mark.parametrize("name", ["scored.xlsx", "scored.jsonl.gz", "scored_shards", "scored_shards/*", "scored_saved"])
def test_every_command_reads_the_same_five_rows(name, capsys):
    assert main(["score", str(FILES / name), "--task", "gsm8k", "--json"]) == 0
    scores, options = json.loads(capsys.readouterr().out), TaskOptions("gsm8k", str(FILES / name))
    assert (scores["n"], scores["verified"]["accuracy"]) == (5, 0.8)
    assert len(get_task(options).rows("train")) == len(get_task(options).rows("test")) == 5
    assert len(sft_examples(TaskOptions(dataset_name=str(FILES / name), prompt_template="{question}"))) == 5


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("zip_codes", 4, {"prompt": "Zip of Holtsville", "code": "00501"}),
        ("pandas_chat.csv", 4, {"prompt": [{"role": "user", "content": "Capital of country 0?"}]}),
        ("prompts.txt", 3, {"prompt": "Write a poem about rain"}),
        ("messages_only.jsonl", 4, {"prompt": [{"role": "user", "content": "Hi 0"}]}),
        ("sharegpt.jsonl", 4, {"prompt": [{"role": "user", "content": "Hi 0"}]}),
    ],
)
def test_prompts_are_read(name, count, first):
    rows = prompt_rows(TaskOptions(dataset_name=str(FILES / name)), "train")
    assert len(rows) == count and first.items() <= rows[0].items()
