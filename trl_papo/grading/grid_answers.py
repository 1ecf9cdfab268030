"""Finds the Sudoku grid in a reply."""

import re

from trl_papo.grading.final import tagged_answer
from trl_papo.grading.replies import CLOSE, OPEN

_FENCED = re.compile(r"```[a-z]*([0-9\s]+)```")
_DIGITS = re.compile(r"[0-9]+")
_NOT_A_CELL = re.compile(r"[^0-9._]+")


def _whole_grids(text: str, cells: int) -> list[str]:
    return [run for run in _DIGITS.findall(text) if len(run) == cells]


def published_answer(text: str, cells: int) -> str:
    """A fenced block after the opening tag, else what follows that tag or the closing one, else a grid's digits."""
    opened = text.partition(OPEN)[2]
    if (fenced := _FENCED.search(opened)) and fenced[1].strip():
        return fenced[1]
    after_tag = opened.partition(CLOSE)[0].strip() or text.partition(CLOSE)[2].strip()
    return after_tag or next(iter(_whole_grids(text, cells)), "")


def final_grid(text: str, cells: int) -> str:
    """The digits of the final answer, however they are laid out, and however many there are."""
    answer = tagged_answer(text) or ""
    if not answer.strip():
        answer = published_answer(text, cells)
    if len(whole := set(_whole_grids(answer, cells))) == 1:
        return whole.pop()
    marks = _NOT_A_CELL.sub("", answer)
    return re.sub("[._]", "0" if len(marks) == cells else "", marks)


def share_of_blanks(puzzle: str, solution: str, grid: str) -> float:
    blanks = [cell for cell, clue in enumerate(puzzle) if clue in "0."]
    return sum(grid[cell : cell + 1] == solution[cell] for cell in blanks) / max(len(blanks), 1)
