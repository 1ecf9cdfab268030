"""Built-in rewards share a file of several tasks: each scores its own rows, and no row goes unscored."""

import json

import pytest
from datasets import Dataset

from tests.evaluation.support import flags, forbid_loading
from tests.tasks.examples import PUZZLE, SOLUTION, reply, write_rows
from tests.tasks.mixed import REWARDS, SAVERS, mixed_rows, saved
from tests.tiny import make_trainer
from trl_papo.cli.main import main
from trl_papo.errors import PapoError
from trl_papo.jobs.reinforce import plan_job
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.tasks.calling import call_reward


def scores(name, rows, completions):
    return call_reward(resolve_reward(name, TaskOptions(unsafe_no_sandbox=True)), rows, completions)


def job(model, file, rewards=REWARDS, **more):
    settings = {"dataset_name": file, "reward_funcs": rewards, "unsafe_no_sandbox": True, "output_dir": f"{file}.run"}
    return plan_job({"model_name_or_path": model, "as_chat": False, "validation_size": 0} | settings | more)


@pytest.mark.parametrize("name", SAVERS)
def test_score_gives_each_kind_its_own_figure_however_the_file_was_saved(name, tmp_path, capsys):
    file = saved(tmp_path, name, mixed_rows(solved=True))
    assert main(["score", file, "--json", "--unsafe_no_sandbox", "--reward_funcs", *REWARDS]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["rewards"] == [2, 0.1, 1]
    assert [each["n"] for each in result["reward_means"].values()] == [1, 1, 1]
    assert {kind: each["mean"] for kind, each in result["kinds"].items()} == {"gsm8k": 1, "countdown": 0, "code": 1}


@pytest.mark.parametrize("name", SAVERS)
def test_the_rows_that_training_reads_get_one_reward_each(name, tmp_path, llada):
    planned = job(llada, saved(tmp_path, name, mixed_rows()))
    completions = [row["completion"] for row in mixed_rows(solved=True)]
    given = [call_reward(reward, list(planned.train_dataset), completions) for reward in planned.rewards]
    assert given == [[2, None, None], [None, 0.1, None], [None, None, 1]]


def test_a_row_belongs_to_the_kind_whose_whole_reference_it_has():
    rows = [
        {"question": "How many?", "answer": "3", "nums": [1, 2]},
        {"problem": "Find it.", "answer": "\\pi", "solution": "It is \\boxed{\\pi}."},
        {"nums": [1, 2], "target": 3, "answer": "1 + 2"},
        {"puzzle": PUZZLE, "solution": SOLUTION},
        {"task": "MATH500", "answer": "3"},
    ]
    owned = {"gsm8k_correctness": [0], "math_correctness": [1, 4], "countdown_reward": [2], "sudoku_reward": [3]}
    for name, places in (owned | {"soft_format": [0, 2], "boxed_format": [1, 2, 4]}).items():
        assert [place for place, each in enumerate(scores(name, rows, [""] * 5)) if each is not None] == places, name


def test_a_format_reward_scores_every_row_of_a_file_that_is_not_mixed():
    for row in ({"prompt": "Hello"}, {"nums": [1, 2], "target": 3}, {"answer": "Paris"}):
        assert scores("soft_format", [row], [reply(3)]) == [0.5]


def test_code_rows_may_have_the_tests_of_any_benchmark():
    check = {"entry_point": "f", "test": "def check(g):\n    assert g(2) == 4\n"}
    rows = [{"prompt": "Double.", "test_list": ["assert f(2) == 4", "assert f(2) == 5"]}, {"prompt": "Double."} | check]
    rows += [{"prompt": 'def f(x):\n    """Double."""\n'} | check]
    whole = "def f(x):\n    return 2 * x"
    assert scores("tests_passed", rows, [whole, whole, "    return 2 * x"]) == [0.5, 1, 1]


BROKEN = [
    ({"answer": "many"}, "cannot read 'answer'"),
    ({"nums": [1, 2]}, "'target' is empty"),
    ({"target": 5}, "'nums' is empty"),
    ({"nums": [1], "target": 5}, "cannot read 'nums'"),
    ({"test": "def test_it(:"}, "cannot read 'test'"),
]


@pytest.mark.parametrize(("cells", "message"), BROKEN)
def test_a_broken_row_is_an_error_even_beside_a_reward_that_scores_it(cells, message, tmp_path, llada):
    rows = [row | {"answer": str(row.get("answer", ""))} for row in [*mixed_rows(), {"prompt": "?"} | cells]]
    with pytest.raises(PapoError, match=f"a.jsonl, row 4: {message}"):
        job(llada, write_rows(tmp_path / "a.jsonl", rows), [*REWARDS, "tests.tiny.digits"])
    with pytest.raises(PapoError, match=message):
        [scores(name, rows, [""] * 4) for name in REWARDS]


@pytest.mark.parametrize("command", ["train", "eval"])
@pytest.mark.parametrize("more", [[], ["soft_format"]])
def test_a_row_that_no_reward_scores_is_refused_before_the_weights_load(
    command, more, tmp_path, llada, monkeypatch, capsys
):
    forbid_loading(monkeypatch)
    file = write_rows(tmp_path / "a.jsonl", [*mixed_rows(4), {"prompt": "Write a poem."}])
    settings = {"model_name_or_path": llada, "dataset_name": file, "output_dir": tmp_path / "out"}
    assert main([command, *flags(reward_funcs=REWARDS + more, unsafe_no_sandbox=True, **settings)]) != 0
    assert "a.jsonl, row 13: no reward can score this row" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rewards", "message"),
    [(REWARDS[:2], "Row 2 of train_dataset: no reward can score"), (["tests_passed"], "train_dataset has neither")],
)
def test_a_trainer_built_in_python_refuses_such_rows_too(rewards, message, tmp_path, llada, monkeypatch):
    forbid_loading(monkeypatch)
    rows = Dataset.from_dict({"prompt": ["a", "b"], "answer": ["1", None], "nums": [None] * 2, "target": [None] * 2})
    functions = [resolve_reward(name, TaskOptions(unsafe_no_sandbox=True)) for name in rewards]
    with pytest.raises(PapoError, match=message):
        make_trainer(llada, tmp_path, functions, train_dataset=rows)


def test_the_refusal_names_a_column_that_is_only_spelled_otherwise(tmp_path, llada):
    with pytest.raises(PapoError, match="--dataset_columns 'ANSWER=answer'"):
        job(llada, write_rows(tmp_path / "a.jsonl", [{"prompt": "?", "ANSWER": 1}]))


def test_such_a_row_is_kept_for_a_user_s_reward_or_left_out_on_request(tmp_path, llada):
    file = write_rows(tmp_path / "a.jsonl", mixed_rows())
    with pytest.raises(PapoError, match="row 3: .* add tests_passed to reward_funcs"):
        job(llada, file, REWARDS[:2])
    assert len(job(llada, file, [*REWARDS[:2], "tests.tiny.digits"]).train_dataset) == 3
    assert len(job(llada, file, REWARDS[:2], skip_unreadable_rows=True).train_dataset) == 2
