"""A user's own prompts under built-in rewards, where each row may belong to another task."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import cached_property

from trl_papo.data.columns import find_column
from trl_papo.data.faults import attempt, read_all
from trl_papo.data.record import Record, Row
from trl_papo.data.splits import Split
from trl_papo.errors import PapoError
from trl_papo.grading.stats import Mean
from trl_papo.tasks import countdown, gsm8k, math500, sudoku_task
from trl_papo.tasks.any_code import AnyCode
from trl_papo.tasks.base import Grade
from trl_papo.tasks.calling import reward_name
from trl_papo.tasks.code_task import CodeTask
from trl_papo.tasks.kinds import COLUMNS, kinds_of, takes_format
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.own_prompts import OwnPrompts
from trl_papo.tasks.sources import load_records, tolerance

# Each built-in reward's kind: first those that read a reference, and then those that read only the layout.
_GRADING = {
    "gsm8k_correctness": "gsm8k",
    "math_correctness": "math500",
    "countdown_reward": "countdown",
    "sudoku_reward": "sudoku",
    "tests_passed": "code",
}
_FORMAT = dict.fromkeys(("xml_structure", "soft_format", "strict_format", "integer_answer"), "gsm8k")
_FORMAT |= {"boxed_format": "math500"}

Reader = Callable[[Record], Row]
Grader = Callable[[Sequence[Row], Sequence[str]], list[Grade]]


def _built_in_name(reward: object) -> str | None:
    """Name a reward that is this package's, whether it is given as a function, a name or a dotted path."""
    path = reward if isinstance(reward, str) else f"{getattr(reward, '__module__', '')}.{reward_name(reward)}"
    name = path.replace(":", ".").rpartition(".")[2] if path.startswith("trl_papo.tasks.") else path
    return name if name in _GRADING or name in _FORMAT else None


class Mixture(OwnPrompts):
    """It checks every row against the built-in rewards among `rewards`, and grades each by its own kind."""

    def __init__(self, options: TaskOptions, rewards: Iterable[object]) -> None:
        super().__init__(options)
        self.named = list(rewards)
        names = list(map(_built_in_name, self.named))
        self.kinds = list(dict.fromkeys(_GRADING[name] for name in names if name in _GRADING))
        self._formats = {_FORMAT[name] for name in names if name in _FORMAT}
        self._all_built_in = all(names)

    @cached_property
    def _by_kind(self) -> dict[str, tuple[Reader, Grader]]:
        owners = (getattr(reward, "__self__", None) for reward in self.named)
        code = next((each for each in owners if isinstance(each, CodeTask)), None) or AnyCode(self.options)
        return {
            "gsm8k": (gsm8k.read_reference, gsm8k.GSM8K().grade),
            "math500": (math500.read_reference, math500.Math500().grade),
            "countdown": (countdown.Countdown().read_row, countdown.Countdown().grade),
            "sudoku": (sudoku_task.read_reference, lambda *both: list(map(sudoku_task.grade_grid, *both))),
            "code": (code.read_row, code.grade),
        }

    def _whole(self, row: Row) -> Row:
        """Give a row the columns of the other kinds too, as a table would."""
        if len(self.kinds) < 2:
            return row
        columns = [name for kind in self.kinds for name in COLUMNS[kind] if kind != "code"]
        if {"gsm8k", "math500"} <= set(self.kinds) and ("question" in row or "problem" in row):
            columns += ["question", "problem"]
        return row | {name: None for name in columns if name not in row}

    def check(self, record: Record) -> None:
        """Refuse a row whose reference is broken, and one that no reward can score."""
        kinds = kinds_of(record.values)
        own = [kind for kind in self.kinds if kind in kinds]
        for kind in own:
            self._by_kind[kind][0](record)
        has_format = bool(kinds) and any(takes_format(kind, record.values) for kind in self._formats)
        if self._all_built_in and self.kinds and not own and not has_format:
            raise PapoError(f"{record.where}: no reward can score this row. {self._way_out(record.values, kinds)}")

    def _way_out(self, row: Row, kinds: set[str]) -> str:
        needs = "; ".join(f"{name} needs {_needs(kind)}" for name, kind in _GRADING.items() if kind in self.kinds)
        if other := [name for name, kind in _GRADING.items() if kind in kinds]:
            return f"{needs}. For a row of this kind, add {other[0]} to reward_funcs."
        wanted = dict.fromkeys(name for kind in self.kinds for name in COLUMNS[kind])
        near = [f"'{yours}={name}'" for name in wanted if (yours := find_column(row.keys() - {name}, name))]
        pairs = " ".join(near) or f"'yours={next(iter(wanted))}'"
        return f"{needs}. Fill that in, or name the column with `--dataset_columns {pairs}`."

    def check_table(self, rows: Iterable[Row], name: str) -> None:
        """Check a trainer's data set, which must also have the tests if a reward runs them."""
        records = [Record(row, f"Row {number} of {name}") for number, row in enumerate(rows, start=1)]
        if "code" in self.kinds and records and records[0].values.keys().isdisjoint(COLUMNS["code"]):
            raise PapoError(f"tests_passed needs a column {_needs('code')}, and {name} has neither.")
        for record in records:
            self.check(record)

    def scorable(self, rows: list[Row], split: Split, options: TaskOptions | None = None) -> list[Row]:
        """Check the data that the rows of a split came from, and return those that are not to be left out."""
        if not self.kinds:
            return rows
        options = options or self.options
        records, allowed = load_records(options, split), tolerance(options, split)
        columns = dict.fromkeys(name for record in records for name in record.values)  # as in a table
        read_all([Record(columns | each.values, each.where) for each in records], self.check, allowed)
        return rows if allowed == "none" else [row for row in rows if not attempt(self.check, Record(row, ""))]

    def rows(self, split: Split) -> list[Row]:
        return list(map(self._whole, self.scorable(super().rows(split), split)))

    def held_out_of(self, trained: TaskOptions) -> list[Row]:
        return list(map(self._whole, self.scorable(super().held_out_of(trained), "train", trained)))

    def read_row(self, record: Record) -> Row:
        self.check(Record(row := self._whole(super().read_row(record)), record.where))
        return row

    def by_kind(self, rows: Sequence[Row], completions: Sequence[str], problems: Sequence[str] = ()) -> dict[str, Row]:
        """Return each kind's `verified` accuracy on its own rows, where the rewards are of several kinds."""
        figures = {}
        kinds = list(map(kinds_of, rows))
        for kind in self.kinds if len(self.kinds) > 1 else ():
            read, grade = self._by_kind[kind]
            if own := [index for index, each in enumerate(kinds) if kind in each]:
                references = [read(Record(rows[index], f"row {index + 1}")) for index in own]
                grades = grade(references, [completions[index] for index in own])
                keys = [problems[index] for index in own] if problems else None
                figures[kind] = asdict(Mean.of([each.verified for each in grades], keys))
        return figures


def _needs(kind: str) -> str:
    return "'test' or 'test_list'" if kind == "code" else " and ".join(map(repr, COLUMNS[kind]))


def accuracy_cells(figure: Row) -> list[str]:
    """Lay one kind's figure out for a table: its number of rows, and its accuracy in percent."""
    return [str(figure["n"]), "{:.1f} ({:.1f}-{:.1f})".format(*(100 * figure[key] for key in ("mean", "low", "high")))]
