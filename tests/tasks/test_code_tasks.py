import json
import random
import subprocess
import sys

import pytest

from tests.grading.sandbox.support import needs_sandbox
from tests.shared import ROOT, SHARED, needs_shared
from tests.tasks.examples import write_rows
from trl_papo.cli.main import main
from trl_papo.data import Record
from trl_papo.errors import PapoError
from trl_papo.grading.code import extract_code
from trl_papo.tasks import Grade, TaskOptions, get_task, sources

DOUBLE = "def double(x):\n    return 2 * x"
RECORDS = {
    "kodcode": {
        "question": "Double a number.",
        "test": "def test_two():\n    assert double(2) == 4\n\ndef test_three():\n    assert double(3) == 6",
        "test_info": [{"function_declaration": "def double(x):"}, {"function_declaration": "def helper(y):"}],
    },
    "humaneval": {
        "prompt": 'import math\n\ndef double(x):\n    """Double a number."""\n',
        "test": "def check(candidate):\n    assert candidate(2) == 4\n    assert candidate(3) == 6",
        "entry_point": "double",
    },
    "mbpp": {"text": "Double a number.", "test_list": ["assert double(2) == 4", "assert double(3) == 6"]},
}
every_task = pytest.mark.parametrize("name", RECORDS)


def fenced(code):
    return f"```python\n{code}\n```"


def task_and_row(name, **changes):
    task = get_task(TaskOptions(task=name))
    return task, task.read_row(Record(RECORDS[name] | changes, "mine.jsonl, row 7"))


def reward(name, code, **changes):
    task, row = task_and_row(name, **changes)
    completions = [[{"role": "assistant", "content": fenced(code)}]]
    return task.rewards()[0](completions=completions, prompts=["?"], **{key: [value] for key, value in row.items()})[0]


@pytest.mark.parametrize(
    "reply",
    [
        DOUBLE,
        f"<answer>\n{DOUBLE}\n</answer>",
        f"Here: ```Python\n{DOUBLE}```",
        f"```\n{DOUBLE}\n```<|eot_id|>{fenced('def double(x): pass')}",
        f"```python\n{DOUBLE}",
        fenced(DOUBLE).replace("\n", "\r\n"),
        f"```bash\nls\n```\n{fenced(DOUBLE)}\nUse it so:\n{fenced('def main(): print(double(1))')}",
        f"{fenced('def double(x): pass')}\nNo, rather:\n{fenced(DOUBLE)}",
        "1. Write:\n   ```python\n   def double(x):\n       return 2 * x\n   ```",
    ],
)
def test_the_code_is_found_in_a_reply(reply):
    assert extract_code(reply, ["double"]) == DOUBLE


@every_task
def test_any_text_parses_to_code_or_to_nothing(name):
    task, row = task_and_row(name)
    pieces = ["```", "python", "\n", "    ", DOUBLE, "<answer>", "</answer>", "\0", "\ud800", "(", "\\", "'''", "é"]
    draw = random.Random(0)
    for _ in range(300):
        text = "".join(draw.choices(pieces, k=draw.randrange(12)))
        answer = task.parse_answer(text)
        assert answer is None or (answer.strip() and answer in text)
        assert isinstance(task.candidate(row, text).code, str)
    assert task.parse_answer(fenced(DOUBLE)) == DOUBLE
    assert task.parse_answer("word") is None


@every_task
def test_a_row_reads_back_as_itself_and_its_prompt_names_the_function(name):
    task, row = task_and_row(name)
    assert task.read_row(Record(row, "again")) == row
    assert "double(" in task.prompt(row)[0]["content"]
    assert "helper" not in task.prompt(row)[0]["content"]


@needs_sandbox
@every_task
def test_a_grade_needs_every_test_to_pass(name):
    task, row = task_and_row(name)
    completions = [fenced(DOUBLE), fenced("def double(x):\n    return 4"), "I cannot.", ""]
    assert task.grade([row] * 4, completions) == [Grade(1, 1), Grade(0, 0), Grade(0, 0), Grade(0, 0)]


@needs_sandbox
@pytest.mark.parametrize("name", ["kodcode", "mbpp"])
def test_the_reward_is_the_share_of_tests_passed(name):
    assert reward(name, "def double(x):\n    return 4") == 0.5


@needs_sandbox
@pytest.mark.parametrize(
    "test",
    [
        "from __future__ import annotations\ndef test_a():\n    assert double(2) == 4",
        "def test_a():\n    assert double(2) == pytest.approx(math.sqrt(16))",
        "from solution import *\ndef test_a():\n    assert abs(double(2) - 4) < 1",
        f"{DOUBLE}\ndef test_a():\n    assert double(2) == 4",
    ],
    ids=["future-import", "missing-imports", "star-import", "answer-in-the-tests"],
)
def test_kodcode_tests_judge_the_candidate_however_they_import_it(test):
    assert reward("kodcode", DOUBLE, test=test) == 1
    assert reward("kodcode", "def double(x):\n    return 0\ndef abs(x):\n    return 0", test=test) == 0


@needs_sandbox
def test_stray_words_earn_nothing_from_a_test_that_expects_an_error():
    assert reward("kodcode", "42", test="def test_a():\n    with pytest.raises(Exception):\n        double(None)") == 0


def test_kodcode_names_what_the_tests_use_when_nothing_is_declared():
    task, row = task_and_row("kodcode", test_info=None, test="def test_a():\n    assert len(Stack()) == 0")
    assert "The tests use: Stack\n" in task.prompt(row)[0]["content"]
    assert task.read_row(Record(row, "again")) == row


def test_tests_that_import_a_missing_package_are_reported(caplog):
    task_and_row("kodcode", test="import numpy, no_such_package\ndef test_a():\n    pass")
    assert [("row 7" in line and "no_such_package" in line) for line in caplog.messages] == [True]


@needs_sandbox
@pytest.mark.parametrize("code", ["    return math.floor(2 * x)", f"from __future__ import annotations\n{DOUBLE}"])
def test_humaneval_takes_a_body_or_a_whole_function(code):
    assert reward("humaneval", code) == 1


@needs_sandbox
def test_mbpp_set_up_runs_after_the_candidate_and_may_use_it():
    changes = {"test_setup_code": "four = double(2)", "test_imports": ["import math"]}
    assert reward("mbpp", DOUBLE, test_list=["assert math.isclose(four, 4)"], **changes) == 1


@pytest.mark.parametrize("spell", [json.dumps, repr])
@pytest.mark.parametrize(("name", "column"), [("mbpp", "test_list"), ("kodcode", "test_info")])
def test_a_list_may_be_spelled_out_in_a_cell(name, column, spell):
    assert task_and_row(name, **{column: spell(RECORDS[name][column])})[1] == task_and_row(name)[1]


@pytest.mark.parametrize(
    ("name", "column", "value"),
    [
        ("kodcode", "test", "def test_a(:"),
        ("kodcode", "test", "assert double(2) == 4"),
        ("kodcode", "test_info", ["double"]),
        ("humaneval", "test", "x = 1"),
        ("humaneval", "entry_point", "triple"),
        ("mbpp", "test_list", []),
        ("mbpp", "test_list", ["assert ("]),
        ("mbpp", "test_list", "assert double(2) == 4"),
    ],
)
def test_tests_that_cannot_be_read_are_reported_with_their_row(name, column, value):
    with pytest.raises(PapoError, match=f"mine.jsonl, row 7.*{column}"):
        task_and_row(name, **{column: value})


@needs_sandbox
@pytest.mark.parametrize("name", ["humaneval", "mbpp"])
def test_benchmarks_validate_on_kodcodes_slice_and_refuse_to_train(name, monkeypatch):
    records = [Record(RECORDS["kodcode"] | {"question": f"Question {i}"}, "hub") for i in range(20)]
    monkeypatch.setattr(sources.HubSource, "records", lambda self, *_: records if "KodCode" in self.name else [])
    task = get_task(TaskOptions(task=name, dataset_name="tests.jsonl", prompt_template="{text}"))
    kodcode = get_task(TaskOptions(task="kodcode"))
    rows = task.rows("validation")
    assert rows == kodcode.rows("validation")
    assert task.prompt(rows[0]) == kodcode.prompt(rows[0])
    assert task.read_row(Record(rows[0], "saved")) == rows[0]
    assert task.grade(rows, [DOUBLE, "def double(x): pass"]) == [Grade(1, 1), Grade(0, 0)]
    with pytest.raises(PapoError, match="evaluation only.*kodcode"):
        task.rows("train")


def test_the_whole_mbpp_file_gives_its_test_problems(tmp_path, caplog):
    path = tmp_path / "mbpp.jsonl"
    path.write_text("\n".join(json.dumps(RECORDS["mbpp"] | {"task_id": i, "text": f"{i}"}) for i in range(1, 975)))
    rows = get_task(TaskOptions(task="mbpp", dataset_name=str(path))).rows("test")
    assert [int(row["text"]) for row in rows] == list(range(11, 511))
    assert "11 to 510" in caplog.text


def test_code_tasks_do_not_import_torch():
    modules = ", ".join(f"trl_papo.tasks.{name}" for name in RECORDS)
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert 'torch' not in sys.modules"], check=True)


@needs_shared
@needs_sandbox
def test_a_sample_of_references_passes_and_empty_bodies_do_not(tmp_path):
    line = [sys.executable, str(ROOT / "benchmarks" / "code_references.py")]
    for name, file in [("humaneval", "humaneval"), ("mbpp", "mbpp"), ("kodcode", "kodcode_demo")]:
        lines = (SHARED / "data" / f"{file}.jsonl").read_text().splitlines()
        (tmp_path / f"{name}.jsonl").write_text("\n".join(lines[10:50:8]))
        line += [f"--{name}", str(tmp_path / f"{name}.jsonl")]
    output = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert output.count("references: 5 of 5") == output.count("empty bodies: 0 of 5") == 3


@needs_sandbox
@every_task
def test_score_grades_and_rewards_completions_in_the_benchmarks_own_layout(name, tmp_path, capsys):
    rows = [RECORDS[name] | {"completion": fenced(code)} for code in (DOUBLE, DOUBLE.replace("2 * ", ""))]
    assert main(["score", write_rows(tmp_path / "saved.jsonl", rows), "--task", name, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["verified"]["scores"] == result["rewards"] == [1, 0]
