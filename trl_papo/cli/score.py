"""`trl-papo score`: grades saved completions, with no model."""

import argparse
import json
import logging
from collections import Counter
from dataclasses import asdict, fields, replace
from typing import Any

from trl_papo.data import Record
from trl_papo.data.cells import as_text, column_name, is_blank, read_cell
from trl_papo.data.faults import read_all
from trl_papo.data.record import structured
from trl_papo.errors import PapoError
from trl_papo.evaluation import blind
from trl_papo.evaluation.figures import figures
from trl_papo.evaluation.marking import PROTOCOLS, Marker, Marks, Sample
from trl_papo.evaluation.own_code import own_sources
from trl_papo.evaluation.problems import problem_keys
from trl_papo.evaluation.rewards import named_rewards
from trl_papo.evaluation.tables import blind_note, kind_cells, mean_of, sample_cells, table
from trl_papo.grading.replies import reply_text
from trl_papo.grading.stats import ENOUGH_ROWS, Change, Mean, paired_change, problem_means
from trl_papo.grading.thoughts import OPENED, is_opened
from trl_papo.runs.results import WRITTEN, Result
from trl_papo.tasks import TASK_NAMES, Row, TaskOptions, get_task
from trl_papo.tasks.base import images_of
from trl_papo.tasks.calling import FROM_ROLLOUTS, Rewards
from trl_papo.tasks.carrying import read_carried
from trl_papo.tasks.mixture import Mixture
from trl_papo.tasks.own_prompts import text_or_messages
from trl_papo.tasks.sources import local_records, tolerance
from trl_papo.terminal import Parser, one_line, printable

logger = logging.getLogger(__name__)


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
        "--against", metavar="FILE", help="Earlier completions of the same problems: show how each score has changed."
    )
    parser.add_argument("--prompt_blind_replies", "--prompt-blind-replies", type=int, metavar="N", help=blind.HELP)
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


def _read(marker: Marker, files: list[str], opened: bool) -> tuple[list[Sample], dict[str, str]]:
    """Read every row before any is graded. Return the samples, and a place where each problem stands."""
    task = marker.task

    def read(record: Record) -> tuple[Sample, Row, str]:
        rollout = {name: structured(record.values[name]) for name in FROM_ROLLOUTS if name in record.values}
        own = {name: value for name, value in record.values.items() if name not in WRITTEN}
        row = read_carried(task, Record(own, record.where))
        sample = Sample(row, "", _completion(record), opened or is_opened(record.values), rollout)
        return sample, images_of(record) | row, record.where  # a task may leave the pictures out of its row

    records = [record for file in files for record in local_records(task.options, file)]
    samples, rows, places = zip(*read_all(records, read, tolerance(task.options, "test")).values(), strict=True)
    if len(samples) > 1 and not any(each.completion for each in samples):
        logger.warning("Every completion is empty. If they are in another column, name it with --dataset_columns.")
    keys = problem_keys(task, rows, marker.columns)
    first_places = dict(zip(reversed(keys), reversed(places), strict=True))
    return [replace(each, problem=key) for each, key in zip(samples, keys, strict=True)], first_places


def _check_paired(before: dict[str, str], after: dict[str, str]) -> None:
    if lone := [place for key, place in (after | before).items() if (key in before) != (key in after)]:
        raise PapoError(
            f"{lone[-1]} is a problem that the other file lacks. --against compares problem by problem, so both need "
            "the same problems."
        )


def _by_problem(samples: list[Sample], marks: Marks) -> dict[str, list[float]]:
    """Give each measure's mean on each problem, in an order that any file of these problems shares."""
    scores = {name: [score or 0.0 for score in each] for name, each in marks.rewards.items()}
    scores |= {"total reward": marks.totals} | {f"{name} accuracy": each for name, each in marks.grades.items()}
    keys = [each.problem for each in samples]
    means = {name: problem_means(each, keys) for name, each in scores.items() if each}
    return {name: [own[key] for key in sorted(set(keys))] for name, own in means.items()}


def _heading(name: str, samples: list[Sample]) -> str:
    counts = Counter(each.problem for each in samples).values()
    heading = f"{one_line(name)}: {len(samples)} completion{'s' * (len(samples) != 1)}"
    if len(counts) == len(samples):
        return heading
    heading += f" of {len(counts)} problem{'s' * (len(counts) != 1)}"
    if min(counts) == max(counts):
        return f"{heading}, {min(counts)} of each"
    return f"{heading}, {min(counts)} to {max(counts)} of each. Every problem counts once, and k stops at the fewest."


def _tables(result: Result, training_reward: float | None) -> list[str]:
    lines = ["", "protocol  accuracy  95% interval"] * ("verified" in result)
    for protocol in PROTOCOLS if "verified" in result else ():
        accuracy, low, high = (result[protocol][name] for name in ("accuracy", "low", "high"))
        lines.append(f"{protocol:<8}  {accuracy:>8.1%}  {low:.1%} to {high:.1%}")
    means = result.get("rewards", {}).items()
    lines += table(
        [{"reward": name, "n": str(own["n"]), "mean (95% interval)": mean_of(own)} for name, own in means], 1
    )
    lines += table(sample_cells(result), left=1)
    lines += ["", f"mean training reward: {training_reward or 0:.3f}", *blind_note(result)]
    return lines + table(kind_cells(result), left=1)


def _as_json(result: Result, samples: list[Sample], marks: Marks) -> Result:
    """Lay the figures out as `--json` prints them, with every row's scores."""
    named = {"reward_means" if name == "rewards" else name: value for name, value in result.items()}
    graded = {name: result[name] | {"scores": scores} for name, scores in marks.grades.items()}
    return {"n": len(samples)} | named | graded | {"rewards": marks.totals}


def _change_table(changes: dict[str, Change]) -> str:
    changes = {one_line(name): each for name, each in changes.items()}
    width = max(map(len, changes))
    lines = [f"{'':<{width}}  before   after  change  paired 95% interval"]
    for name, each in changes.items():
        bounds = f"needs {ENOUGH_ROWS} problems" if each.low is None else f"{each.low:+.3f} to {each.high:+.3f}"
        lines.append(
            f"{name:<{width}}  {each.before:6.3f}  {each.after:6.3f}  {each.after - each.before:+.3f}  {bounds}"
        )
    return "\n".join(lines)


def main(argv: list[str]) -> None:
    settings = vars(_parser().parse_args(argv))
    own = ("files", "against", "json", "reward_funcs", "reward_weights", "prompt_blind_replies", OPENED)
    files, against, as_json, names, weights, blind_replies, opened = map(settings.pop, own)
    options = TaskOptions(**settings)
    if not (options.task or names):
        raise PapoError(f"Set --task to one of {', '.join(TASK_NAMES)} or to your own, or set --reward_funcs.")
    blind.check_count(blind_replies)
    task = get_task(options) if options.task else Mixture(options, names)
    rewards = named_rewards(names, weights, options) if names else Rewards(task.rewards(), weights)
    marker = Marker(task, rewards, own_sources([options.task, *(names or ())]), task.prompt)
    reported = marker if names else replace(marker, rewards=Rewards([]))  # as in `eval`, only named rewards get figures
    samples, places = _read(reported, files, opened)
    earlier, earlier_places = ([], places) if against is None else _read(reported, [against], opened)
    _check_paired(earlier_places, places)
    task.check_ready()
    marks = marker.marks(samples)
    result = figures(reported, samples, marks, blind_replies)
    total = Mean.of(marks.totals, [each.problem for each in samples] if marks.totals else None).mean
    lines = [_heading(task.name, samples), *_tables(result, total)]
    if earlier:
        before, after = _by_problem(earlier, marker.marks(earlier)), _by_problem(samples, marks)
        changes = {name: paired_change(before[name], after[name]) for name in before}
        result["against"] = {name: asdict(change) for name, change in changes.items()}
        lines += ["", _change_table(changes)]
    print(json.dumps(_as_json(result, samples, marks)) if as_json else printable("\n".join(lines)))
