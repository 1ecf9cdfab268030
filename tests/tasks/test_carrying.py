"""A task's grader gets the row that its `read_row` made, whichever command stands between them."""

import json

import pytest

from tests.evaluation.support import run
from tests.tasks.examples import ROWS, task, write_rows
from trl_papo.cli.main import main
from trl_papo.data import Record
from trl_papo.tasks import Grade, Task
from trl_papo.tasks.carrying import for_rewards, for_saving, read_carried

SMALL = {"max_completion_length": 4, "num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}


class Renames(Task):
    """It cannot read its own result, and uses the names that a trainer and `eval` use for other things."""

    template = "say {prompt}"

    def read_row(self, record):
        return {"prompt": record.values["asked"], "completion": "7", "prompts": "own", "predictions": "own"}

    def grade(self, rows, completions):
        for row in rows:
            assert row["prompt"].startswith("word") and row["completion"] == "7"
            assert row["prompts"] == row["predictions"] == "own"
        return [Grade(1.0, 1.0)] * len(rows)

    def rewards(self):
        return [self.is_right]

    def is_right(self, completions, **columns):
        return [grade.verified for grade in self.grade(self.rows_of_batch(columns, len(completions)), completions)]

    def parse_answer(self, completion):
        return completion


class Counts(Renames):
    """Reading its result again would change it in silence."""

    def read_row(self, record):
        return {"number": record.values["number"] + 1, "pair": tuple(record.values["pair"])}


def test_a_row_that_does_not_read_back_is_trained_on_evaluated_and_scored(llada, tmp_path, capsys):
    data = write_rows(tmp_path / "rows.jsonl", [{"asked": f"word {n}"} for n in range(4)])
    own = {"task": f"{__name__}:Renames", "model_name_or_path": llada, "dataset_name": data}
    assert run("train", **own, **SMALL, output_dir=tmp_path / "run", validation_size=1, eval_on_start=True) == 0
    assert run("eval", **own, lengths=4, output_dir=tmp_path / "eval", reward_funcs="is_right") == 0
    capsys.readouterr()
    assert main(["score", str(tmp_path / "eval/test-4.jsonl"), "--task", own["task"], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rewards"] == [1] * 4


@pytest.mark.parametrize("carry", [for_saving, lambda task, row: for_rewards(task, row, "?")])
def test_a_row_is_never_converted_twice_and_keeps_its_columns_and_types(carry):
    counts, row = object.__new__(Counts), {"number": 1, "pair": (1, 2)}
    stored = json.loads(json.dumps(carry(counts, row))) | {"added": 0}
    assert read_carried(counts, Record(stored, "here")) == row


def test_the_rows_of_another_task_or_of_none_are_read():
    gsm8k, raw = task("gsm8k"), {"question": "How many?", "answer": "So.\n#### 18"}
    for given in (raw, for_rewards(task("math500"), raw, "?")):
        assert gsm8k.rows_of_batch({name: [value] for name, value in given.items()}, 1) == [ROWS["gsm8k"]]


@pytest.mark.parametrize("name", ROWS)
def test_a_row_that_reads_back_is_saved_with_no_mark(name):
    assert for_saving(task(name), ROWS[name]) == ROWS[name]
