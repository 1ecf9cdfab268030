"""What the two sizes of Sudoku share: reading rows, the reward and the grades."""

import math
import re
from collections.abc import Sequence

from trl_papo.data import Record
from trl_papo.data.cells import read_cell
from trl_papo.data.record import Row
from trl_papo.grading.final import untagged
from trl_papo.grading.grid_answers import final_grid, published_answer, share_of_blanks
from trl_papo.grading.grids import is_complete, keeps_clues, solves
from trl_papo.grading.replies import Completion, reply_text, without_thought
from trl_papo.tasks.base import Grade, Reward, Task
from trl_papo.tasks.kinds import on_own_rows
from trl_papo.tasks.prompts import reply_format

_SEPARATORS = re.compile(r"[\s,;|/\[\]'’\"]+")
_AS_TEXT = "if a spreadsheet took it for a number, export the column again as text"


def sudoku_template(side: int) -> str:
    box, cells = math.isqrt(side), side * side
    return (
        f"Here is a {side}x{side} Sudoku as {cells} digits, row by row from the top left, with 0 for an empty cell:\n\n"
        "{puzzle}\n\n"
        f"Fill the empty cells so that every row, every column and every {box}x{box} box holds each digit "
        f"from 1 to {side} once. Keep the given digits.\n\n"
    ) + reply_format(f"the {cells} digits of the solved grid, in the same order")


def sudoku_reward(
    completions: Sequence[Completion], puzzle: Sequence[str], solution: Sequence[str], **kwargs: object
) -> list[float | None]:
    """Give the share of blanks filled as in the stored solution, and 1 for any valid solution."""

    def score(row: Row, reply: str) -> float:
        grid = final_grid(reply, len(row["puzzle"]))
        return 1.0 if solves(row["puzzle"], grid) else share_of_blanks(row["puzzle"], row["solution"], grid)

    columns = kwargs | {"puzzle": list(puzzle), "solution": list(solution)}
    return on_own_rows("sudoku", completions, columns, read_reference, lambda *both: list(map(score, *both)))


def _cells(value: object) -> str:
    """A grid's cells, from text, a list, or the number that a spreadsheet made of them."""
    text = _SEPARATORS.sub("", str(untagged(value)))
    if scientific := re.fullmatch(r"([0-9])\.?([0-9]*)[eE]\+?([0-9]{1,3})", text):
        if len(scientific[2]) != int(scientific[3]):
            raise ValueError(f"its digits are lost; {_AS_TEXT}")
        text = scientific[1] + scientific[2]
    if number := re.fullmatch(r"([0-9]+)\.0+", text):
        text = number[1]
    if not re.fullmatch(r"[0-9.]+", text):
        raise ValueError("it must be digits, with 0 or . for a blank")
    return text.replace(".", "0")


def _solution(value: object, sizes: Sequence[int], reader: str) -> str:
    grid = _cells(value)
    if len(grid) not in sizes:
        raise ValueError(f"it has {len(grid)} cells, and {reader} needs {' or '.join(map(str, sizes))}")
    if not is_complete(grid):
        raise ValueError(f"it breaks the rules of Sudoku; {_AS_TEXT}")
    return grid


def _puzzle(value: object, solution: str) -> str:
    digits = _cells(value)
    puzzle = digits.zfill(len(solution))  # leading zeros lost in a spreadsheet; the solution confirms the repair
    if not keeps_clues(puzzle, solution):
        size = f"it has {len(digits)} cells, not {len(solution)}, and " if len(digits) != len(solution) else ""
        raise ValueError(f"{size}its clues do not match the solution")
    if "0" not in puzzle:
        raise ValueError("it has no blank to fill")
    return puzzle


def read_reference(record: Record, sizes: Sequence[int] = (16, 81), reader: str = "sudoku_reward") -> Row:
    """Read a puzzle and its solution, which must have one of those numbers of cells."""
    solution = read_cell(record, lambda value: _solution(value, sizes, reader), "solution")
    return {"puzzle": read_cell(record, lambda value: _puzzle(value, solution), "puzzle"), "solution": solution}


def grade_grid(row: Row, completion: str) -> Grade:
    """Grade a completion against a puzzle of either size."""
    cells = len(row["puzzle"])
    published = "".join(published_answer(reply_text(completion), cells).split())
    verified = solves(row["puzzle"], final_grid(without_thought(completion), cells))
    return Grade(share_of_blanks(row["puzzle"], row["solution"], published), float(verified))


class SudokuTask(Task):
    cells: int

    def read_row(self, record: Record) -> Row:
        return read_reference(record, [self.cells], f"task={self.name!r}")

    def rewards(self) -> list[Reward]:
        return [sudoku_reward]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        return list(map(grade_grid, rows, completions))

    def parse_answer(self, completion: str) -> str | None:
        grid = final_grid(without_thought(completion), self.cells)
        return grid if len(grid) == self.cells else None
