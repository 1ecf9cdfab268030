"""What the two sizes of Sudoku share: reading rows, the reward and the grades."""

import math
import re
from collections.abc import Sequence

from trl_papo.data import Record
from trl_papo.data.cells import read_cell
from trl_papo.data.record import Row
from trl_papo.grading.grid_answers import final_grid, published_answer, share_of_blanks
from trl_papo.grading.grids import is_complete, keeps_clues, solves
from trl_papo.grading.replies import Completion, reply_text
from trl_papo.tasks.base import Grade, Reward, Task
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
) -> list[float]:
    """The share of blanks filled as in the stored solution, and 1 for any valid solution."""
    rewards = []
    for completion, clues, stored in zip(completions, puzzle, solution, strict=True):
        grid = final_grid(reply_text(completion), len(clues))
        rewards.append(1.0 if solves(clues, grid) else share_of_blanks(clues, stored, grid))
    return rewards


def _cells(value: object) -> str:
    """A grid's cells, from text, a list, or the number that a spreadsheet made of them."""
    text = _SEPARATORS.sub("", str(value))
    if scientific := re.fullmatch(r"([0-9])\.?([0-9]*)[eE]\+?([0-9]{1,3})", text):
        if len(scientific[2]) != int(scientific[3]):
            raise ValueError(f"its digits are lost; {_AS_TEXT}")
        text = scientific[1] + scientific[2]
    if number := re.fullmatch(r"([0-9]+)\.0+", text):
        text = number[1]
    if not re.fullmatch(r"[0-9.]+", text):
        raise ValueError("it must be digits, with 0 or . for a blank")
    return text.replace(".", "0")


class SudokuTask(Task):
    cells: int

    def read_row(self, record: Record) -> Row:
        solution = read_cell(record, self._solution, "solution")
        return {
            "puzzle": read_cell(record, lambda value: self._puzzle(value, solution), "puzzle"),
            "solution": solution,
        }

    def _solution(self, value: object) -> str:
        grid = _cells(value)
        if len(grid) != self.cells:
            raise ValueError(f"it has {len(grid)} cells, and task={self.name!r} needs {self.cells}")
        if not is_complete(grid):
            raise ValueError(f"it breaks the rules of Sudoku; {_AS_TEXT}")
        return grid

    def _puzzle(self, value: object, solution: str) -> str:
        digits = _cells(value)
        puzzle = digits.zfill(self.cells)  # leading zeros lost in a spreadsheet; the solution confirms the repair
        if not keeps_clues(puzzle, solution):
            size = f"it has {len(digits)} cells, not {self.cells}, and " if len(digits) != self.cells else ""
            raise ValueError(f"{size}its clues do not match the solution")
        if "0" not in puzzle:
            raise ValueError("it has no blank to fill")
        return puzzle

    def rewards(self) -> list[Reward]:
        return [sudoku_reward]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        grades = []
        for row, text in zip(rows, map(reply_text, completions), strict=True):
            published = "".join(published_answer(text, self.cells).split())
            verified = solves(row["puzzle"], final_grid(text, self.cells))
            grades.append(Grade(share_of_blanks(row["puzzle"], row["solution"], published), float(verified)))
        return grades

    def parse_answer(self, completion: str) -> str | None:
        grid = final_grid(reply_text(completion), self.cells)
        return grid if len(grid) == self.cells else None
