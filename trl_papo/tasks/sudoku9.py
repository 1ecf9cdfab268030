"""9×9 Sudoku."""

import random
from functools import cached_property

from trl_papo.data import Record
from trl_papo.data.record import Row
from trl_papo.data.splits import Split, hold_out
from trl_papo.errors import PapoError
from trl_papo.grading.grids import neighbours, solutions
from trl_papo.tasks.sources import HubSource
from trl_papo.tasks.sudoku_task import SudokuTask, sudoku_template

CELLS = 81
TEST_ROWS = 500
GENERATED_TRAIN_ROWS = 5_000

_MAX_BLANKS = 55  # random digging seldom gets further
_HUB = HubSource("zeyuzy/puzzle-bench", "sudoku_9x9")


def _dig(solution: str, blanks: int, rng: random.Random) -> str | None:
    """Blank random cells while the solution stays the only one. None if it cannot reach `blanks`."""
    grid = list(solution)
    for cell in rng.sample(range(CELLS), CELLS):
        rivals = set("123456789") - {grid[other] for other in neighbours(CELLS)[cell]} - {solution[cell]}
        if any(next(solutions("".join([*grid[:cell], rival, *grid[cell + 1 :]])), None) for rival in rivals):
            continue
        grid[cell] = "0"
        if grid.count("0") == blanks:
            return "".join(grid)
    return None


def generate_puzzles(count: int, seed: int, *, blanks: int = 40) -> list[Row]:
    """Puzzles with exactly one solution, no two with the same. A smaller `count` gives the start of the same list."""
    if count < 0 or not 1 <= blanks <= _MAX_BLANKS:
        raise PapoError(f"cannot generate count={count} puzzles with blanks={blanks}; use 1 to {_MAX_BLANKS} blanks.")
    rng = random.Random(seed)
    puzzles: dict[str, str] = {}
    while len(puzzles) < count:
        solution = next(solutions("0" * CELLS, rng))
        if puzzle := _dig(solution, blanks, rng):
            puzzles.setdefault(solution, puzzle)
    return [{"puzzle": puzzle, "solution": solution} for solution, puzzle in puzzles.items()]


class Sudoku9(SudokuTask):
    name = "sudoku9"
    cells = CELLS
    template = sudoku_template(9)
    train_source = test_source = _HUB

    def records(self, split: Split) -> list[Record]:
        if self.options.dataset_name not in (None, _HUB.name) or (split == "test" and self.options.dataset_test_split):
            return super().records(split)
        records = _HUB.records(self.options, "train")
        train, test = hold_out(records, min(TEST_ROWS, len(records) // 2), key=id)
        return test if split == "test" else train

    def generated_rows(self, split: Split) -> list[Row]:
        if split == "test":
            return generate_puzzles(TEST_ROWS, seed=0)
        return self.training_part(self._generated, split)

    @cached_property
    def _generated(self) -> list[Row]:
        return generate_puzzles(TEST_ROWS + GENERATED_TRAIN_ROWS, seed=0)[TEST_ROWS:]
