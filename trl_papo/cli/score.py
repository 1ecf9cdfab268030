"""`trl-papo score`: grades saved completions, with no model."""

import argparse
import json
import logging
import statistics
from collections import defaultdict
from dataclasses import asdict, dataclass, fields
from typing import Any

from trl_papo.data import Record
from trl_papo.data.cells import as_text, column_name, is_blank, read_cell
from trl_papo.data.faults import read_all
from trl_papo.data.record import structured
from trl_papo.errors import PapoError
from trl_papo.evaluation.rewards import named_rewards
from trl_papo.grading.replies import reply_text
from trl_papo.grading.stats import ENOUGH_ROWS, Change, Mean, interval, paired_change
from trl_papo.grading.thoughts import OPENED, as_begun, is_opened
from trl_papo.runs.results import WRITTEN
from trl_papo.tasks import TASK_NAMES, Grade, Row, Task, TaskOptions, get_task
from trl_papo.tasks.calling import FROM_ROLLOUTS, Rewards
from trl_papo.tasks.carrying import for_rewards, read_carried
from trl_papo.tasks.mixture import Mixture, accuracy_cells
from trl_papo.tasks.own_prompts import text_or_messages
from trl_papo.tasks.sources import local_records, tolerance
from trl_papo.terminal import Parser, aligned, one_line, printable

logger = logging.getLogger(__name__)

PROTOCOLS = ("paper", "verified")

_BATCH_ROWS = 1024  # within the graders' caches, so the rewards reuse each verdict


def _parser() -> argparse.ArgumentParser:
    helps = {option.name: option.metadata["help"] for option in fields(TaskOptions)}
    parser = Parser(
        prog="trl-papo score",
        description="Grade saved completions by a task, or score them with rewards.",
        epilog="example: trl-papo score completions.jsonl --task gsm8k",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="The data's own columns, plus `completion`.")
    parser.add_argument("--task", help=f"One of {', '.join(TASK_NAMES)}, or your Task as path/file.py:name.")
    parser.add_argument(
        "--reward_funcs", "--reward-funcs", nargs="+", metavar="NAME", help="Rewards, in place of the task's."
    )
    parser.add_argument("--reward_weights", "--reward-weights", nargs="+", type=float, metavar="X", help="Default: 1.")
    parser.add_argument("--json", action="store_true", help="Print one JSON object, with every row's scores.")
    parser.add_argument(
        "--against", metavar="FILE", help="Earlier completions of the same rows: show how each reward has changed."
    )
    parser.add_argument(
        "--thought_opened",
        "--thought-opened",
        action="store_true",
        help="The prompts ended with <think>, so a completion that never closes it has no answer.",
    )
    extras: dict[str, dict[str, Any]] = {
        "dataset_columns": {"nargs": "+", "action": "extend", "metavar": "THEIRS=OURS"},
        "dataset_encoding": {"metavar": "NAME"},
        "dataset_config": {"metavar": "NAME"},
        "skip_unreadable_rows": {"action": "store_true"},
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
class Saved:
    where: str
    row: Row  # the problem
    completion: str
    rollout: Row  # what else `eval` kept, for the rewards that ask for it

    @property
    def graded_text(self) -> str:
        return as_begun(self.completion, self.rollout[OPENED])


def _read(task: Task, files: list[str], opened: bool) -> list[Saved]:
    """Every row is read before any is graded."""

    def saved(record: Record) -> Saved:
        rollout = {name: structured(record.values[name]) for name in FROM_ROLLOUTS if name in record.values}
        rollout[OPENED] = opened or is_opened(record.values)
        own = {name: value for name, value in record.values.items() if name not in WRITTEN}
        return Saved(record.where, read_carried(task, Record(own, record.where)), _completion(record), rollout)

    records = [record for file in files for record in local_records(task.options, file)]
    rows = list(read_all(records, saved, tolerance(task.options, "test")).values())
    if len(rows) > 1 and not any(each.completion for each in rows):
        logger.warning("Every completion is empty. If they are in another column, name it with --dataset_columns.")
    return rows


@dataclass(frozen=True)
class Scores:
    grades: dict[str, list[float]]  # by protocol; none without a task
    rewards: dict[str, list[float | None]]  # by name
    totals: list[float]

    def summary(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        graded = {name: {"accuracy": statistics.fmean(each), "scores": each} for name, each in self.grades.items()}
        return {"n": len(self.totals), **graded, "rewards": self.totals}


def _score(task: Task, rewards: Rewards, saved: list[Saved]) -> Scores:
    task.check_ready()
    grades: list[Grade] = []
    scores: dict[str, list[float | None]] = defaultdict(list)
    for start in range(0, len(saved), _BATCH_ROWS):
        batch = saved[start : start + _BATCH_ROWS]
        grades += task.grade([each.row for each in batch], [each.graded_text for each in batch])
        rows = [for_rewards(task, each.row, task.prompt(each.row)) | each.rollout for each in batch]
        texts = [reply_text(each.completion) for each in batch]  # training never sees a stop token
        for name, values in rewards.scores(rows, texts).items():
            scores[name] += values
    by_protocol = {name: [getattr(grade, name) for grade in grades] for name in PROTOCOLS if grades}
    return Scores(by_protocol, scores, rewards.totals(scores))


def _check_paired(before: list[Saved], after: list[Saved]) -> None:
    way_out = "--against compares row by row, so both files need the same rows in the same order."
    if len(before) != len(after):
        raise PapoError(f"One file has {len(after)} rows and the other {len(before)}. {way_out}")
    for first, second in zip(before, after, strict=True):
        if first.row != second.row:
            raise PapoError(f"{second.where} is another problem than {first.where}. {way_out}")


def _changes(before: Scores, after: Scores) -> dict[str, Change]:
    first, second = (
        {name: [score or 0.0 for score in scores] for name, scores in each.rewards.items()}
        | {"total reward": each.totals}
        | {f"{name} accuracy": grades for name, grades in each.grades.items()}
        for each in (before, after)
    )
    return {name: paired_change(first[name], second[name]) for name in first}


def _table(task: Task, scores: Scores, means: dict[str, Mean]) -> str:
    count = len(scores.totals)
    lines = [f"{one_line(task.name)}: {count} completion{'s' * (count != 1)}", ""]
    lines += ["protocol  accuracy  95% interval"] * bool(scores.grades)
    for protocol, grades in scores.grades.items():
        low, high = interval(grades)
        lines.append(f"{protocol:<8}  {statistics.fmean(grades):>8.1%}  {low:.1%} to {high:.1%}")
    if means:
        rows = [[name, str(mean.n), str(mean)] for name, mean in means.items()]
        lines += [""] * bool(scores.grades) + [aligned([["reward", "n", "mean (95% interval)"], *rows], left=1)]
    return "\n".join([*lines, "", f"mean training reward: {statistics.fmean(scores.totals):.3f}"])


def _change_table(changes: dict[str, Change]) -> str:
    changes = {one_line(name): each for name, each in changes.items()}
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
    files, against, as_json, names, weights, opened = (
        settings.pop(name) for name in ("files", "against", "json", "reward_funcs", "reward_weights", OPENED)
    )
    options = TaskOptions(**settings)
    if not (options.task or names):
        raise PapoError(f"Set --task to one of {', '.join(TASK_NAMES)} or to your own, or set --reward_funcs.")
    task = get_task(options) if options.task else Mixture(options, names)
    rewards = named_rewards(names, weights, options) if names else Rewards(task.rewards(), weights)
    saved, earlier = _read(task, files, opened), None if against is None else _read(task, [against], opened)
    if earlier is not None:
        _check_paired(earlier, saved)
    scores = _score(task, rewards, saved)
    means = {name: Mean.of(each) for name, each in scores.rewards.items() if names}
    result, text = scores.summary(), _table(task, scores, means)
    if means:
        result["reward_means"] = {name: asdict(mean) for name, mean in means.items()}
    if isinstance(task, Mixture) and (
        kinds := task.by_kind([each.row for each in saved], [each.graded_text for each in saved])
    ):
        result["kinds"] = kinds
        rows = [[kind, *accuracy_cells(figure)] for kind, figure in kinds.items()]
        text += "\n\n" + aligned([["kind", "n", "verified %"], *rows], left=1)
    if earlier is not None:
        changes = _changes(_score(task, rewards, earlier), scores)
        result["against"] = {name: asdict(change) for name, change in changes.items()}
        text += f"\n\n{_change_table(changes)}"
    print(json.dumps(result) if as_json else printable(text))
