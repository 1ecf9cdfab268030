"""Checks a sweep's combinations in a process of their own, so that the sweep itself never holds a GPU."""

import json
import os
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from trl_papo.cli.eval import plan_of
from trl_papo.cli.launch import planned_launch, process_count, visible_gpus
from trl_papo.cli.main import message_of
from trl_papo.cli.sweeping.combinations import Combination
from trl_papo.cli.sweeping.lanes import Lane
from trl_papo.errors import PapoError
from trl_papo.evaluation.splits import NothingHeldOut
from trl_papo.jobs.dry_run import Cost, dry_run
from trl_papo.jobs.reinforce import TrainingJob
from trl_papo.option import Settings
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.sweep import SEEDS
from trl_papo.tasks.registry import BENCHMARKS
from trl_papo.terminal import printable

_SHARED_WITH_EVAL = ("use_cpu", "load_in_4bit", "unsafe_no_sandbox", "num_processes")


@dataclass(frozen=True)
class Checked:
    """What is known of a combination before it trains."""

    cost: Cost
    evaluation: Settings  # for `eval`; empty if the run is not evaluated
    completions: int  # that `eval` will decode, if it scores one checkpoint


def check_all(
    combinations: list[Combination], evaluation: Settings | None, lane: Lane, scratch: Path, said: set[str]
) -> list[Checked]:
    """Give every combination a dry run of `train` and of `eval`, and refuse the first that fails.

    Args:
        combinations: The runs of the sweep. Another seed of a checked setting needs no check of its own.
        evaluation: The user's settings for `eval`, or None if no run is evaluated.
        lane: Where the checks run, with the devices that a run will have.
        scratch: A private folder for the files that the two processes exchange.
        said: Gains each warning that is shown, so that none is shown twice.
    """

    def see(line: str) -> None:
        if line not in said:
            print(printable(line), file=sys.stderr)
        said.update([line] * line.startswith("warning: "))

    keys = [repr({name: value for name, value in each.settings.items() if name not in SEEDS}) for each in combinations]
    distinct = {key: combinations[keys.index(key)] for key in keys}
    asked, answered = scratch / "checks.json", scratch / "checked.json"
    asked.write_text(json.dumps({"evaluation": evaluation, "combinations": list(map(asdict, distinct.values()))}))
    for _ in lane.run(["trl_papo.cli.sweeping", str(asked), str(answered)], {}, scratch / "checks.log", see):
        time.sleep(0.05)
    answers = json.loads(answered.read_text()) if answered.exists() else []
    if len(answers) < len(distinct) or isinstance(answers[-1], str):
        failed = [each for each in answers if isinstance(each, str)]
        cause = failed[0] if failed else "its check ended with the error above."
        raise PapoError(f"{list(distinct.values())[len(answers) - len(failed)]}: {cause} Nothing was trained.")
    checked = {
        key: Checked(**each | {"cost": Cost(**each["cost"])}) for key, each in zip(distinct, answers, strict=True)
    }
    return [checked[key] for key in keys]


def _check(settings: Settings, evaluation: Settings | None, output_dir: Path) -> Checked:
    processes = process_count(settings)
    if 0 < (gpus := visible_gpus(settings)) < processes:
        raise PapoError(f"num_processes={processes} is more than the {gpus} GPUs of a run; leave it unset.")
    dry = dry_run(settings | {"output_dir": str(output_dir)}, planned_launch(settings))
    if dry.misfit is not None:
        if settings.get("dry_run"):
            raise PapoError(dry.misfit)
        print(printable(f"warning: {dry.misfit}"), file=sys.stderr)  # an estimate does not bar a run
    unevaluated = Checked(dry.cost, {}, 0)
    if evaluation is None:
        return unevaluated
    flags = _evaluation_flags(dry.job, evaluation)
    # The starting model stands in for the trained one, and the settings for the records that training will write.
    start = {"model_name_or_path": dry.job.model.path, "model_revision": settings.get("model_revision")}
    start |= {"with_start": False, "checkpoints": ["last"], "best_checkpoints": None}
    try:
        plan = plan_of(flags | start, RunMemory(dry.job.args.to_dict(), settings))
    except NothingHeldOut:
        return unevaluated
    except PapoError as error:
        raise PapoError(f"It could not be evaluated: {error} See eval_config, or set evaluate to false.") from error
    rows = sum(len(each.rows) for each in [*plan.splits, *(plan.start_splits if flags["with_start"] else ())])
    return Checked(dry.cost, flags, rows * len(plan.configs) * plan.options.num_generations)


def _evaluation_flags(job: TrainingJob, given: Settings) -> Settings:
    """By default, the start and the last weights are scored on all held-out rows, at the length of training."""
    flags = {name: job.settings[name] for name in _SHARED_WITH_EVAL if name in job.settings}
    flags |= {"with_start": True, "with_validation": True}
    if "best_checkpoints" not in given:
        flags["checkpoints"] = ["last"]
    if given.get("task", job.settings.get("task")) in BENCHMARKS and "max_completion_length" not in given:
        flags["lengths"] = [job.args.max_completion_length]
    return flags | given


def answer(asked: Path, answered: Path) -> None:
    """Answer with each combination's result, or with the message that refuses it, and stop at the first refusal."""
    work, environment = json.loads(asked.read_text()), dict(os.environ)
    answers: list[Settings | str] = []
    try:
        for combination in work["combinations"]:
            os.environ.clear()
            os.environ.update(environment | combination["environment"])
            answers.append(asdict(_check(combination["settings"], work["evaluation"], asked.parent / "run")))
    except Exception as error:
        if (message := message_of(error)) is None:
            raise
        answers.append(message)
    except KeyboardInterrupt:  # the sweep says so
        pass
    finally:
        answered.write_text(json.dumps(answers))
