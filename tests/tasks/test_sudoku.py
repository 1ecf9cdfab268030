import itertools

import pytest

from tests.tasks.examples import OTHER_SOLUTION, PUZZLE, SOLUTION, grade, read, reply, rewards, task
from trl_papo.errors import PapoError
from trl_papo.grading.grids import is_complete, keeps_clues, solutions, solves
from trl_papo.tasks import sudoku, sudoku9


@pytest.mark.parametrize(
    ("answer", "paper", "verified", "reward"),
    [
        (SOLUTION, 1, 1, 1),
        (OTHER_SOLUTION, 0, 1, 1),
        ("1 2 3 4\n3 4 1 2\n2 1 4 3\n4 3 2 1", 1, 1, 1),
        (f"The 4x4 grid:\n```\n{SOLUTION}\n```", 1, 1, 1),
        (f"\\boxed{{{SOLUTION}}}", 0.375, 1, 1),
        (SOLUTION + "1", 1, 0, 1),
        ("1234", 0.5, 0, 0.5),
        (PUZZLE, 0, 0, 0),
        ("1234432121433412", 1, 0, 1),
    ],
)
def test_cells_count_for_the_paper_and_only_a_whole_solution_is_verified(answer, paper, verified, reward):
    result = grade("sudoku", reply(answer))
    assert (result.paper, result.verified, rewards("sudoku", reply(answer))["sudoku_reward"]) == (
        paper,
        verified,
        reward,
    )


@pytest.mark.parametrize("text", ["<answer>\n{}<|eot_id|>", "x</answer> {}", "I get {}, I think."])
def test_an_answer_outside_closed_tags_is_still_found(text):
    result = grade("sudoku", text.format(SOLUTION))
    assert (result.paper, result.verified) == (1, 1)


def test_a_latin_square_with_a_bad_box_is_no_solution():
    assert not is_complete("1234234134124123")
    assert len(sudoku.all_grids()) == 288


@pytest.mark.parametrize(
    "puzzle",
    [
        PUZZLE,
        int(PUZZLE),
        float(PUZZLE),
        "341200004321.0",
        "3.41200004321E+11",
        "341,200,004,321",
        PUZZLE.replace("0", "."),
        f"'{PUZZLE}",
    ],
)
def test_a_puzzle_survives_a_spreadsheet(puzzle):
    assert read("sudoku", Puzzle=puzzle, Solution=int(SOLUTION)) == {"puzzle": PUZZLE, "solution": SOLUTION}


@pytest.mark.parametrize(
    ("puzzle", "solution", "cause"),
    [
        ("3.412E+11", SOLUTION, "digits are lost"),
        (PUZZLE, SOLUTION[:-1] + "0", "breaks the rules"),
        (PUZZLE[:-1], SOLUTION, "15 cells"),
        ("4" + PUZZLE[1:], SOLUTION, "do not match"),
        (SOLUTION, SOLUTION, "no blank"),
    ],
)
def test_a_damaged_row_is_reported_with_its_cause(puzzle, solution, cause):
    with pytest.raises(PapoError, match=f"data.csv, row 7.*{cause}"):
        read("sudoku", puzzle=puzzle, solution=solution)


def test_small_puzzles_have_eight_blanks_and_one_solution():
    rows = sudoku.generate_puzzles(300, 5)
    assert rows == sudoku.generate_puzzles(300, 5) and len({row["puzzle"] for row in rows}) == 300
    for row in rows:
        assert row["puzzle"].count("0") == 8
        assert [grid for grid in sudoku.all_grids() if keeps_clues(row["puzzle"], grid)] == [row["solution"]]


def test_asking_for_more_puzzles_than_exist_is_refused():
    with pytest.raises(PapoError, match="at most 4608"):
        sudoku.generate_puzzles(4609, 0, blanks=1)


def test_large_puzzles_have_one_solution_and_grade_as_small_ones_do():
    for row in sudoku9.generate_puzzles(5, 0, blanks=52):
        assert row["puzzle"].count("0") == 52 and solves(row["puzzle"], row["solution"])
        assert list(solutions(row["puzzle"])) == [row["solution"]]
        assert read("sudoku9", puzzle=row["puzzle"].replace("0", "."), solution=row["solution"]) == row
        assert [grade("sudoku9", reply(row[column]), **row).verified for column in row] == [0, 1]


@pytest.mark.parametrize("name", ["sudoku", "sudoku9"])
def test_generated_splits_share_no_solution(name, monkeypatch):
    monkeypatch.setattr(sudoku9, "TEST_ROWS", 10)
    monkeypatch.setattr(sudoku9, "GENERATED_TRAIN_ROWS", 30)
    generated = task(name, dataset_name="generated")
    splits = [{row["solution"] for row in generated.rows(split)} for split in ("train", "validation", "test")]
    assert all(splits) and not any(a & b for a, b in itertools.combinations(splits, 2))
