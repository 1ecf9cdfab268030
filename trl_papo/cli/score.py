"""`trl-papo score`: grades saved completions, with no model."""

import argparse
import json
import logging
import math
import statistics
from dataclasses import fields
from typing import Any

from trl_papo.tasks import TASK_NAMES, Row, Task, TaskOptions, get_task
from trl_papo.tasks.columns import as_text, column_name, is_blank, read_cell
from trl_papo.tasks.files import Record, read_rows
from trl_papo.tasks.own_prompts import text_or_messages
from trl_papo.tasks.replies import reply_text
from trl_papo.tasks.stats import interval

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


def _total_rewards(task: Task, rows: list[Row], completions: list[str]) -> list[float]:
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    texts = [reply_text(completion) for completion in completions]  # training never sees a stop token
    parts = [reward(completions=texts, **columns) for reward in task.rewards()]
    return [math.fsum(values) for values in zip(*parts, strict=True)]


def score_records(task: Task, records: list[Record]) -> dict[str, Any]:
    """The object that `--json` prints. Every row is read before any is graded."""
    rows = [task.read_row(record) for record in records]
    completions = [_completion(record) for record in records]
    if len(completions) > 1 and not any(completions):
        logger.warning("Every completion is empty. If they are in another column, name it with --dataset_columns.")
    task.check_ready()
    grades, rewards = [], []
    for start in range(0, len(rows), _BATCH_ROWS):
        batch = rows[start : start + _BATCH_ROWS], completions[start : start + _BATCH_ROWS]
        grades += task.grade(*batch)
        rewards += _total_rewards(task, *batch)
    result: dict[str, Any] = {"n": len(rows)}
    for protocol in PROTOCOLS:
        scores = [getattr(grade, protocol) for grade in grades]
        result[protocol] = {"accuracy": statistics.fmean(scores), "scores": scores}
    return result | {"rewards": rewards}


def _table(task: Task, result: dict[str, Any]) -> str:
    lines = [f"{task.name}: {result['n']} completion{'s' * (result['n'] != 1)}", "", "protocol  accuracy  95% interval"]
    for protocol in PROTOCOLS:
        low, high = interval(result[protocol]["scores"])
        lines.append(f"{protocol:<8}  {result[protocol]['accuracy']:>8.1%}  {low:.1%} to {high:.1%}")
    return "\n".join([*lines, "", f"mean training reward: {statistics.fmean(result['rewards']):.3f}"])


def main(argv: list[str]) -> None:
    settings = vars(_parser().parse_args(argv))
    file, as_json = settings.pop("file"), settings.pop("json")
    options = TaskOptions(**settings)
    task = get_task(options)
    result = score_records(task, read_rows(file, options.column_map(), options.dataset_encoding))
    print(json.dumps(result) if as_json else _table(task, result))
