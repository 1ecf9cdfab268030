"""`trl-papo score`: grades saved completions, with no model."""

import argparse
import json
import logging
import math
import statistics
from collections import defaultdict
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any

from trl_papo.data import Record, read_rows
from trl_papo.data.cells import as_text, column_name, is_blank, read_cell
from trl_papo.errors import PapoError
from trl_papo.grading.replies import reply_text
from trl_papo.grading.stats import ENOUGH_ROWS, Change, interval, paired_change
from trl_papo.tasks import TASK_NAMES, Grade, Row, Task, TaskOptions, get_task
from trl_papo.tasks.own_prompts import text_or_messages

logger = logging.getLogger(__name__)

PROTOCOLS = ("paper", "verified")

_BATCH_ROWS = 1024  # within the graders' caches, so the rewards reuse each verdict


def _parser() -> argparse.ArgumentParser:
    helps = {option.name: option.metadata["help"] for option in fields(TaskOptions)}
    parser = argparse.ArgumentParser(
        prog="trl-papo score",
        description="Grade saved completions under the paper's protocol and the verified one.",
        epilog="example: trl-papo score completions.jsonl --task gsm8k",
    )
    parser.add_argument("file", metavar="FILE", help="The task's own columns, plus `completion`.")
    parser.add_argument("--task", required=True, help=f"One of {', '.join(TASK_NAMES)}.")
    parser.add_argument("--json", action="store_true", help="Print one JSON object, with every row's scores.")
    parser.add_argument(
        "--against", metavar="FILE", help="Earlier completions of the same rows: show how each reward has changed."
    )
    extras: dict[str, dict[str, Any]] = {
        "dataset_columns": {"nargs": "+", "action": "extend", "metavar": "THEIRS=OURS"},
        "dataset_encoding": {"metavar": "NAME"},
        "unsafe_no_sandbox": {"action": "store_true"},
        "code_executor": {"metavar": "PATH"},
    }
    for name, settings in extras.items():
        parser.add_argument(f"--{name}", f"--{name.replace('_', '-')}", help=helps[name], **settings)
    return parser


def _completion(record: Record) -> str:
    value = record.values[column_name(record, "completion")]
    if is_blank(value):  # a model may write nothing, and a table stores that as an empty cell
        return value or ""
    if isinstance(value, list):
        return reply_text(read_cell(record, text_or_messages, "completion"))
    return read_cell(record, as_text, "completion")


@dataclass(frozen=True)
class Scores:
    rows: list[Row]
    grades: dict[str, list[float]]  # by protocol
    rewards: dict[str, list[float]]  # by name

    @property
    def totals(self) -> list[float]:
        return [math.fsum(values) for values in zip(*self.rewards.values(), strict=True)]

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        graded = {name: {"accuracy": statistics.fmean(each), "scores": each} for name, each in self.grades.items()}
        return {"n": len(self.rows), **graded, "rewards": self.totals}


def score_records(task: Task, records: list[Record]) -> Scores:
    """Every row is read before any is graded."""
    rows = [task.read_row(record) for record in records]
    completions = [_completion(record) for record in records]
    if len(completions) > 1 and not any(completions):
        logger.warning("Every completion is empty. If they are in another column, name it with --dataset_columns.")
    task.check_ready()
    grades: list[Grade] = []
    rewards: dict[str, list[float]] = defaultdict(list)
    for start in range(0, len(rows), _BATCH_ROWS):
        batch, written = rows[start : start + _BATCH_ROWS], completions[start : start + _BATCH_ROWS]
        grades += task.grade(batch, written)
        columns = {name: [row[name] for row in batch] for name in batch[0]}
        texts = list(map(reply_text, written))  # training never sees a stop token
        for reward in task.rewards():
            rewards[reward.__name__] += [value or 0.0 for value in reward(completions=texts, **columns)]
    return Scores(rows, {name: [getattr(grade, name) for grade in grades] for name in PROTOCOLS}, rewards)


def _check_paired(task: Task, before: list[Record], after: list[Record]) -> None:
    way_out = "--against compares row by row, so both files need the same rows in the same order."
    if len(before) != len(after):
        raise PapoError(f"One file has {len(after)} rows and the other {len(before)}. {way_out}")
    for first, second in zip(before, after, strict=True):
        if task.read_row(first) != task.read_row(second):
            raise PapoError(f"{second.where} is another problem than {first.where}. {way_out}")


def _changes(before: Scores, after: Scores) -> dict[str, Change]:
    first, second = (
        {**each.rewards, "total reward": each.totals, **{f"{name} accuracy": each.grades[name] for name in PROTOCOLS}}
        for each in (before, after)
    )
    return {name: paired_change(first[name], second[name]) for name in first}


def _table(task: Task, scores: Scores) -> str:
    count = len(scores.rows)
    lines = [f"{task.name}: {count} completion{'s' * (count != 1)}", "", "protocol  accuracy  95% interval"]
    for protocol, grades in scores.grades.items():
        low, high = interval(grades)
        lines.append(f"{protocol:<8}  {statistics.fmean(grades):>8.1%}  {low:.1%} to {high:.1%}")
    return "\n".join([*lines, "", f"mean training reward: {statistics.fmean(scores.totals):.3f}"])


def _change_table(changes: dict[str, Change]) -> str:
    width = max(map(len, changes))
    lines = [f"{'':<{width}}  before   after  change  paired 95% interval"]
    for name, each in changes.items():
        bounds = f"needs {ENOUGH_ROWS} rows" if each.low is None else f"{each.low:+.3f} to {each.high:+.3f}"
        lines.append(
            f"{name:<{width}}  {each.before:6.3f}  {each.after:6.3f}  {each.after - each.before:+.3f}  {bounds}"
        )
    return "\n".join(lines)


def main(argv: list[str]) -> None:
    settings = vars(_parser().parse_args(argv))
    file, against, as_json = (settings.pop(name) for name in ("file", "against", "json"))
    options = TaskOptions(**settings)
    task = get_task(options)
    read = partial(read_rows, columns=options.column_map(), encoding=options.dataset_encoding)
    records, earlier = read(file), None if against is None else read(against)
    if earlier is not None:
        _check_paired(task, earlier, records)
    scores = score_records(task, records)
    result, text = scores.summary(), _table(task, scores)
    if earlier is not None:
        changes = _changes(score_records(task, earlier), scores)
        result["against"] = {name: asdict(change) for name, change in changes.items()}
        text += f"\n\n{_change_table(changes)}"
    print(json.dumps(result) if as_json else text)
