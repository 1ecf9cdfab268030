"""Sudoku grids as strings of digits, row by row, with 0 for a blank: their rules, and a solver."""

import math
import random
from collections.abc import Iterator
from functools import cache


@cache
def _units(cells: int) -> list[tuple[int, int, int]]:
    """Each cell's row, column and box, numbered in one range."""
    side = math.isqrt(cells)
    box = math.isqrt(side)
    return [(r, side + c, 2 * side + r // box * box + c // box) for r in range(side) for c in range(side)]


def keeps_clues(puzzle: str, grid: str) -> bool:
    return len(grid) == len(puzzle) and all(clue in ("0", cell) for clue, cell in zip(puzzle, grid, strict=True))


def is_complete(grid: str) -> bool:
    """Whether every row, column and box holds each digit once."""
    if not set(grid) <= set("123456789"[: math.isqrt(len(grid))]):
        return False
    placed = {(unit, digit) for units, digit in zip(_units(len(grid)), grid, strict=True) for unit in units}
    return len(placed) == 3 * len(grid)


def solves(puzzle: str, grid: str) -> bool:
    return keeps_clues(puzzle, grid) and is_complete(grid)


def solutions(puzzle: str, rng: random.Random | None = None) -> Iterator[str]:
    """Every solution of a puzzle whose clues do not clash; in random order, given `rng`."""
    side, units, grid = math.isqrt(len(puzzle)), _units(len(puzzle)), list(puzzle)
    free = [(1 << side + 1) - 2] * (3 * side)  # for each unit, bit d is set while it lacks the digit d
    for cell, clue in enumerate(puzzle):
        for unit in units[cell]:
            free[unit] &= ~(1 << int(clue))

    def search(blanks: list[int]) -> Iterator[str]:
        if not blanks:
            yield "".join(grid)
            return
        fewest = side + 1
        for blank in blanks:
            row, column, box = units[blank]
            if (count := (free[row] & free[column] & free[box]).bit_count()) < fewest:
                cell, fewest = blank, count
                if count <= 1:
                    break
        row, column, box = units[cell]
        choices = free[row] & free[column] & free[box]
        digits = [digit for digit in range(1, side + 1) if choices >> digit & 1]
        if rng and fewest > 1:
            rng.shuffle(digits)
        rest = blanks.copy()
        rest.remove(cell)
        for digit in digits:
            grid[cell] = str(digit)
            for unit in units[cell]:
                free[unit] ^= 1 << digit
            yield from search(rest)
            for unit in units[cell]:
                free[unit] ^= 1 << digit

    return search([cell for cell, clue in enumerate(puzzle) if clue == "0"])


@cache
def neighbours(cells: int) -> list[list[int]]:
    """For each cell, the others in its row, column or box."""
    units = [set(three) for three in _units(cells)]
    return [[other for other in range(cells) if other != cell and units[other] & units[cell]] for cell in range(cells)]
