import pytest

from tests.tasks.examples import grade, read, rewards, task
from trl_papo.errors import PapoError
from trl_papo.tasks.sft_data import task_examples
from trl_papo.tasks.sorting import sorting_reward

ROW = {"numbers": "47 12 85 30"}


@pytest.mark.parametrize(
    ("reply", "well_formed", "right"),
    [
        (" 12 30 47 85", 1, 1),
        ("12, 30, 47, 85.", 1, 1),
        ("<think>85?</think>[12,30,47,85]", 1, 1),
        (" 12 47 30 85", 1, 0.5),
        (" 12 30 47", 0, 0.75),
        (" 12 30 47 85 85", 0, 0.8),
        (" 12 30 48 85", 0, 0.75),
        (" 12 30 47 85 or not", 0, 0),
        ("", 0, 0),
        ("9" * 5000, 0, 0),
    ],
)
def test_the_format_is_the_given_numbers_and_the_answer_their_order(reply, well_formed, right):
    assert rewards("sorting", reply, **ROW) == {"sorting_format": well_formed, "sorting_reward": right}
    assert grade("sorting", reply, **ROW).verified == (right == 1)


@pytest.mark.parametrize("cell", ["9 -3 100", "9,-3,100", "9; -3; 100", "[9, -3, 100]", [9, -3, 100], " 9\t-3\n100 "])
def test_a_list_is_read_however_it_is_written_and_sorted_by_value(cell):
    row = read("sorting", numbers=cell)
    assert row == {"numbers": "9 -3 100"} and grade("sorting", "-3 9 100", **row).verified == 1


@pytest.mark.parametrize("cell", ["7", "1,500 20", "1.5 2", "one two"])
def test_what_is_no_list_of_whole_numbers_is_refused_with_its_place(cell):
    with pytest.raises(PapoError, match="data.csv, row 7.*two or more whole numbers"):
        read("sorting", numbers=cell)


def test_another_tasks_row_gets_no_reward():
    assert sorting_reward(["1 2", "1 2"], ["2 1", None]) == [1, None]


def test_sft_and_the_three_splits_share_no_list():
    taught, later = task("sorting", dataset_train_split="train[:96]", validation_size=0), {"validation_size": 64}
    trained = task("sorting", dataset_train_split="train[96:]", dataset_name="generated", **later)
    parts = [taught.rows("train"), *map(trained.rows, ("train", "validation", "test"))]
    assert list(map(len, parts)) == [96, 3840, 64, 500]
    assert len({frozenset(row["numbers"].split()) for part in parts for row in part}) == 4500
    replies = [example["completion"] for example in task_examples(taught)[0]]
    assert {each.verified for each in taught.grade(parts[0], replies)} == {1}


def test_a_split_is_the_one_that_is_named():
    assert task("sorting", dataset_test_split="train[:3]").rows("test") == task("sorting").rows("train")[:3]
    with pytest.raises(PapoError, match="and no 'dev'"):
        task("sorting", dataset_test_split="dev").rows("test")
