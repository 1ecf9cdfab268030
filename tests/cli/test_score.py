import json
import subprocess
import sys

import pytest

from tests.shared import SHARED, needs_shared
from tests.tasks.examples import ROWS, reply, task, write_rows
from trl_papo.cli.main import main
from trl_papo.errors import PapoError


@pytest.fixture
def score(capsys):
    def run(file, name, *flags):
        assert main(["score", str(file), "--task", name, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def answered(problem, answer):
    return {"question": f"Problem {problem}", "answer": "18", "completion": reply(answer)}


@pytest.fixture
def two_rows(tmp_path):
    return write_rows(tmp_path / "a.jsonl", [answered(0, 18), answered(1, 17)])


def test_json_output_is_one_object_with_every_rows_scores(score, two_rows):
    half = {"accuracy": 0.5, "scores": [1, 0], "prompt_blind": 1}
    half |= {"low": pytest.approx(0.0945, abs=1e-4), "high": pytest.approx(0.9055, abs=1e-4)}
    rest = {"n": 2, "problems": 2, "rewards": [4.0, 2.0], "prompt_blind_reply": reply(18)}
    assert score(two_rows, "gsm8k") == {"paper": half, "verified": half, **rest}


def test_the_table_has_both_protocols_and_their_intervals(two_rows, capsys):
    assert main(["score", two_rows, "--task", "gsm8k"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert all([protocol, "50.0%", "9.5%", "to", "90.5%"] in lines for protocol in ("paper", "verified"))


def test_two_files_are_compared_reward_by_reward_with_a_paired_interval(score, tmp_path, capsys):
    before, after = (
        write_rows(tmp_path / f"{right}.jsonl", [answered(n, 17 + (n < right)) for n in order])
        for right, order in ((10, range(40)), (20, [*reversed(range(40)), *[0] * 50]))  # rows pair by their problem
    )
    changes = score(after, "gsm8k", "--against", before)["against"]
    half = 1.96 * (10 * 1.5**2 + 30 * 0.5**2) ** 0.5 / (39 * 40) ** 0.5  # ten rows gain 2, and thirty nothing
    bounds = {"low": 0.5 - half, "high": 0.5 + half}
    assert changes["gsm8k_correctness"] == pytest.approx({"before": 0.5, "after": 1, **bounds}, abs=1e-4)
    assert changes["total reward"] == pytest.approx({"before": 2.5, "after": 3, **bounds}, abs=1e-4)
    assert changes["soft_format"] == {"before": 0.5, "after": 0.5, "low": 0, "high": 0}
    assert main(["score", after, "--task", "gsm8k", "--against", before]) == 0
    assert "total reward 2.500 3.000 +0.500 +0.228 to +0.772" in " ".join(capsys.readouterr().out.split())


def test_few_rows_get_no_interval_and_other_rows_are_refused(score, two_rows, tmp_path, capsys):
    assert score(two_rows, "gsm8k", "--against", two_rows)["against"]["total reward"]["low"] is None
    for problems, message in (([0], "a.jsonl, row 2 is a problem that"), ([0, 1, 2], "b.jsonl, row 3 is a problem")):
        rows = [answered(problem, 18) for problem in problems]
        assert main(["score", two_rows, "--task", "gsm8k", "--against", write_rows(tmp_path / "b.jsonl", rows)]) == 2
        assert message in capsys.readouterr().err


def test_a_spreadsheet_with_its_own_headers_and_an_empty_completion_is_scored(score, tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("Question;Answer;Output\r\nQ;1,000;<answer>1000</answer>\r\nQ;18.0;\r\n", encoding="utf-16")
    assert score(file, "gsm8k", "--dataset_columns", "Output=completion")["verified"]["scores"] == [1, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [(ROWS["gsm8k"], "no column 'completion'"), (ROWS["gsm8k"] | {"answer": "?", "completion": ""}, "'answer'")],
)
def test_a_bad_row_stops_the_command_and_is_named(tmp_path, capsys, row, message):
    assert main(["score", write_rows(tmp_path / "a.jsonl", [row]), "--task", "gsm8k", "--json"]) == 2
    printed = capsys.readouterr()
    assert not printed.out and "a.jsonl" in printed.err and message in printed.err


def test_scoring_imports_neither_torch_nor_datasets(tmp_path):
    file = write_rows(tmp_path / "a.jsonl", [ROWS["math500"] | {"completion": "\\boxed{2/4}"}])
    code = (
        "import sys; from trl_papo.cli.main import main; from trl_papo.tasks import *\n"
        f"assert main(['score', {file!r}, '--task', 'math500']) == 0\n"
        "[get_task(TaskOptions(task=name)) for name in TASK_NAMES]\n"
        "assert not {'torch', 'datasets', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@needs_shared
@pytest.mark.parametrize("length", [128, 256])
@pytest.mark.parametrize("name", ROWS)
def test_the_paper_protocol_reproduces_the_published_accuracy(score, name, length):
    file = SHARED / "generations" / f"{name}-{length}.jsonl"
    published = [json.loads(line)["published_score"] for line in file.read_bytes().splitlines()]
    assert score(file, name, "--prompt_blind_replies", "0")["paper"]["accuracy"] == pytest.approx(
        sum(published) / len(published), abs=0.004
    )


@needs_shared
@pytest.mark.parametrize("name", [*ROWS, "mbpp", "humaneval"])
@pytest.mark.parametrize("file", ["grading.jsonl", "grading-more.jsonl", "grading-thinking.jsonl"])
def test_every_reference_case_gives_its_stated_values(score, tmp_path, name, file):
    try:
        task(name).check_ready()
    except PapoError as error:
        pytest.skip(str(error))
    lines = (SHARED / "cases" / file).read_bytes().splitlines()
    if not (cases := [case for case in map(json.loads, lines) if case["task"] == name]):
        pytest.skip("the file has no case of this task")
    result = score(
        write_rows(tmp_path / "cases.jsonl", [case["row"] for case in cases]), name, "--prompt_blind_replies", "0"
    )
    for case, verified, reward in zip(cases, result["verified"]["scores"], result["rewards"], strict=True):
        assert (verified, reward) == pytest.approx((case["verified"], case.get("reward", reward))), case["why"]
