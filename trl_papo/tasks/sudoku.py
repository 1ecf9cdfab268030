"""4×4 Sudoku."""

import itertools
import random
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cache

from trl_papo.data.record import Row
from trl_papo.data.splits import VALIDATION_ROWS, Split, hold_out, validation_count
from trl_papo.errors import PapoError
from trl_papo.grading.grids import solutions
from trl_papo.tasks.sources import D1_DATA, PinnedFile
from trl_papo.tasks.sudoku_task import SudokuTask, sudoku_template

CELLS = 16
GENERATED_TRAIN_ROWS = 20_000
GENERATED_TEST_ROWS = 256

# Of the 288 complete grids, these many are kept from training.
_TEST_GRIDS = 48
_VALIDATION_GRIDS = 24


@cache
def all_grids() -> tuple[str, ...]:
    return tuple(sorted(solutions("0" * CELLS)))


@cache
def _ambiguities(grid: str) -> list[int]:
    """The smallest sets of cells, as bit masks, whose blanking lets another grid fit."""
    others = (other for other in all_grids() if other != grid)
    differences = {sum(1 << cell for cell in range(CELLS) if grid[cell] != other[cell]) for other in others}
    smallest: list[int] = []
    for mask in sorted(differences, key=int.bit_count):
        if all(mask & kept != kept for kept in smallest):
            smallest.append(mask)
    return smallest


def _puzzles_of(grid: str, patterns: list[int], start: int) -> Iterator[Row]:
    ambiguities = _ambiguities(grid)
    for index in range(start - len(patterns), start):
        blanks = patterns[index]
        if all(blanks & mask != mask for mask in ambiguities):
            puzzle = "".join("0" if blanks >> cell & 1 else digit for cell, digit in enumerate(grid))
            yield {"puzzle": puzzle, "solution": grid}


def generate_puzzles(count: int, seed: int, *, blanks: int = 8, grids: Sequence[str] | None = None) -> list[Row]:
    """Distinct puzzles with exactly one solution, spread evenly over `grids`, or over all 288."""
    if count < 0 or not 1 <= blanks <= 12:
        raise PapoError(f"cannot generate count={count} puzzles with blanks={blanks}; use 1 to 12 blanks.")
    rng = random.Random(seed)
    patterns = [sum(1 << cell for cell in cells) for cells in itertools.combinations(range(CELLS), blanks)]
    order = list(dict.fromkeys(all_grids() if grids is None else grids))
    rng.shuffle(patterns)
    rng.shuffle(order)
    turns = deque(_puzzles_of(grid, patterns, rng.randrange(len(patterns))) for grid in order)
    rows: list[Row] = []
    possible = len(order) * len(patterns)
    while turns and len(rows) < count <= possible:
        if (row := next(puzzles := turns.popleft(), None)) is not None:
            rows.append(row)
            turns.append(puzzles)
    if len(rows) < count:
        raise PapoError(f"count={count}: at most {len(rows) or possible} puzzles have blanks={blanks}; ask for fewer.")
    return rows


class Sudoku(SudokuTask):
    name = "sudoku"
    cells = CELLS
    template = sudoku_template(4)
    test_source = PinnedFile(
        f"{D1_DATA}/4x4_test_sudoku.csv", "ef86c7c28ebef88484d85fda59b3909a7b621241aa1abf36343437dbc4a3ffb6"
    )

    def rows(self, split: Split) -> list[Row]:
        if self.options.dataset_name is not None:
            return super().rows(split)
        if split != "test":
            return self.generated_rows(split)
        import numpy  # published scores use the rows that its legacy generator draws

        rows = super().rows(split)
        return [rows[index] for index in numpy.random.RandomState(42).choice(len(rows), 256, replace=False)]

    def generated_rows(self, split: Split) -> list[Row]:
        rest, test = hold_out(all_grids(), _TEST_GRIDS)
        train, validation = hold_out(rest, _VALIDATION_GRIDS)
        grids, count = {
            "train": (train, GENERATED_TRAIN_ROWS),
            "validation": (validation, validation_count(self.options.validation_size, VALIDATION_ROWS)),
            "test": (test, GENERATED_TEST_ROWS),
        }[split]
        return generate_puzzles(count, seed=0, grids=grids)
