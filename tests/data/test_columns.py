import pytest

from trl_papo.data import find_column
from trl_papo.errors import PapoError


@pytest.mark.parametrize("name", ["task_id", "Task ID", "TASK-ID", " taskid "])
def test_case_and_spacing_do_not_matter(name):
    assert find_column(["prompt", name], "task_id") == name


def test_earliest_alias_wins():
    assert find_column(["solution", "Answer"], "answer", "solution") == "Answer"
    assert find_column(["solution"], "answer") is None


def test_two_spellings_of_one_alias_are_ambiguous():
    with pytest.raises(PapoError, match="'Answer' and 'answer'"):
        find_column(["Answer", "answer"], "answer")


@pytest.mark.parametrize(
    ("header", "columns", "expected"),
    [
        ("My Text,b", {"my_text": "prompt"}, {"prompt": "1", "b": "2"}),
        ("a,b", {"a": "b", "b": "a"}, {"b": "1", "a": "2"}),
        ("Answer,final", {"final": "answer"}, {"answer": "2"}),
        ("Answer,answer", {"Answer": "answer"}, {"answer": "1"}),
    ],
)
def test_mapping_renames_swaps_and_replaces(read, header, columns, expected):
    assert read("rows.csv", f"{header}\n1,2\n", columns=columns) == [expected]


def test_mapping_follows_rows_whose_keys_differ(read):
    assert read("rows.jsonl", '{"Q": 1}\n{"q": 2}\n{"x": 3}', columns={"q": "p"}) == [{"p": 1}, {"p": 2}, {"x": 3}]


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"txt": "prompt"}, "no column 'txt'.*Did you mean 'text'"), ({"text": "p", "b": "P"}, "the same name")],
)
def test_impossible_mapping_is_refused(read, columns, message):
    with pytest.raises(PapoError, match=message):
        read("rows.csv", "text,b\n1,2\n", columns=columns)
