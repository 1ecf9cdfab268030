"""`trl-papo sweep`: trains and evaluates every combination of some settings."""

import os
import shlex
import sys
import tempfile
import warnings
from contextlib import ExitStack, closing
from dataclasses import dataclass, fields
from pathlib import Path

from trl_papo.bridge.fields import REFUSED
from trl_papo.cli import eval as eval_command
from trl_papo.cli import train
from trl_papo.cli.parsing import parse_settings
from trl_papo.cli.parsing.options import options_of
from trl_papo.cli.parsing.settings import read_settings
from trl_papo.cli.sweeping.checks import Checked, check_all
from trl_papo.cli.sweeping.combinations import Combination, combine, read_varied
from trl_papo.cli.sweeping.folders import find_folders
from trl_papo.cli.sweeping.lanes import Lane, share_devices
from trl_papo.cli.sweeping.running import Runner, Work
from trl_papo.errors import PapoError
from trl_papo.option import Settings, build, option
from trl_papo.report.comparison import compare
from trl_papo.report.pooling import read_pools
from trl_papo.report.table_files import as_text
from trl_papo.runs.sweep import SWEEP_LOG, SweptRun
from trl_papo.terminal import aligned, printable


@dataclass
class SweepOptions:
    vary: list[str] | None = option(None, "Settings and their values, as NAME=A,B. NAME may be `config`, or NAME.KEY.")
    devices_per_run: int | None = option(None, "Run side by side, each on this many GPUs, or else CPU cores.")
    evaluate: bool = option(True, "Score each run on its held-out rows.")
    eval_config: str | None = option(None, "A YAML file of settings for `trl-papo eval`.")


SETTINGS = (SweepOptions, *train.SETTINGS)
COMMON = {
    "vary": "such as algorithm=papo,agrpo seed=0,1,2",
    "output_dir": "gets a folder for each run",
    "dry_run": "check every run, and give the total cost",
    "devices_per_run": "GPUs for each; unset: one run at a time",
    "eval_config": "a YAML file of eval's settings",
    "evaluate": "false only trains",
}


def _check_shared(settings: Settings, combinations: list[Combination]) -> None:
    """Refuse what would have several runs write to one place."""
    if "LOCAL_RANK" in os.environ or "ACCELERATE_DYNAMO_BACKEND" in os.environ:
        raise PapoError("A sweep launches each run itself, so start it without accelerate or torchrun.")
    if any(each.settings.get("trial_run") for each in combinations):
        raise PapoError("A sweep has no trial_run. Give one of its runs to `trl-papo train --trial_run`.")
    if not settings.get("output_dir"):
        raise PapoError("A sweep needs a folder for its runs; set output_dir.")
    if isinstance(settings.get("resume_from_checkpoint"), str):
        raise PapoError("Each run resumes from its own checkpoints, so leave resume_from_checkpoint unset.")
    pushed = [each.settings.get("hub_model_id") for each in combinations if each.settings.get("push_to_hub")]
    if any(name and pushed.count(name) > 1 for name in pushed):
        raise PapoError(
            "Several runs would upload to one hub_model_id. Leave it unset: each is named after its folder."
        )


def _evaluation(options: SweepOptions) -> Settings | None:
    """Give the user's settings for `eval`. Their results get a folder of their own inside each run."""
    if not options.evaluate or options.eval_config is None:
        return {} if options.evaluate else None
    given, environment = read_settings(options_of(eval_command.SETTINGS), [f"--config={options.eval_config}"])
    if named := sorted(given.keys() & {"model_name_or_path", "output_dir", "dry_run"}) or ["env"] * bool(environment):
        raise PapoError(f"{options.eval_config} has {named[0]}, which the sweep sets for each run; remove it.")
    if given.get("limit") is not None:
        raise PapoError(
            f"{options.eval_config} has limit, and a table takes no score that was cut short. For fewer rows, set "
            "validation_size, or a slice as dataset_test_split."
        )
    return given | {"output_dir": f"eval/{Path(options.eval_config).stem}"}


def _plan(works: list[Work], checked: list[Checked]) -> str:
    """Tabulate each run's cost, and the total of the runs that have not finished."""
    rows = [["run", "state", "updates", "rollouts", "forward passes", "eval completions", "disk GB", "GPU GB"]]
    total = [0.0] * 5

    def cells(numbers: list[float]) -> list[str]:
        return [f"{count:,.0f}" for count in numbers[:4]] + [f"{size / 1e9:.1f}" for size in numbers[4:]]

    for work, each in zip(works, checked, strict=True):
        record, cost = SweptRun.read(work.folder), each.cost
        state = "done" if work.is_done(record) else "failed" if record and record.failure else "to do"
        own = [cost.updates, cost.rollouts, cost.forward_passes, each.completions, cost.disk_bytes]
        rows.append([work.folder.name, state, *cells([*own, cost.gpu_bytes])])
        total = [so_far + count * (state != "done") for so_far, count in zip(total, own, strict=True)]
    rows.append(["total still to do", "", *cells([*total, max(each.cost.gpu_bytes for each in checked)])])
    return f"{aligned(rows, left=2)}\n\nForward passes are an upper bound. Disk, and memory on each GPU, are estimates."


def main(argv: list[str]) -> None:
    settings = parse_settings(
        SETTINGS,
        argv,
        command="sweep",
        description="Train every combination of some settings, and score each run on its held-out rows.\n"
        "It takes all that `trl-papo train` takes. Run it again to continue; copies of it share the work.",
        example="trl-papo sweep --config gsm8k --vary algorithm=papo,agrpo seed=0,1,2 --output_dir runs/which",
        common=COMMON,
        unread=REFUSED,
    )
    options, own = build(SweepOptions, settings), [item.name for item in fields(SweepOptions)]
    varied = read_varied(options.vary or [], options_of(train.SETTINGS))
    combinations = combine(argv, varied, options_of(SETTINGS), own)
    _check_shared(settings, combinations)
    sweep, groups = Path(settings["output_dir"]).expanduser(), share_devices(options.devices_per_run, settings)
    folders = find_folders(sweep, combinations)
    with ExitStack() as stack:
        scratch, said = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="trl-papo-"))), set[str]()
        lanes = [stack.enter_context(closing(Lane(devices))) for devices in groups[: len(combinations)]]
        print(
            f"Checking {len(combinations):,} run{'s' if len(combinations) > 1 else ''} ...", file=sys.stderr, flush=True
        )
        checked = check_all(combinations, _evaluation(options), lanes[0], scratch, said)
        works = list(map(Work, combinations, folders, [each.evaluation for each in checked]))
        if options.evaluate and (bare := [work.folder.name for work in works if not work.evaluation]):
            named = bare[0] + f" and {len(bare) - 1} more" * (len(bare) > 1)
            warnings.warn(f"No rows are held out to evaluate {named} on; set validation_size.", stacklevel=1)
        if settings.get("dry_run"):
            print(printable(f"{_plan(works, checked)}\nThe checks passed. No weights were loaded."))
            return
        try:
            Runner(works, lanes, scratch, said).run()
        except OSError as error:
            raise PapoError(f"Cannot write to {sweep}: {error.strerror}. Mend that and run this again.") from error
    _conclude(sweep, works)


def _conclude(sweep: Path, works: list[Work]) -> None:
    print(printable(as_text(compare(read_pools([sweep])))))
    records = {work.folder: SweptRun.read(work.folder) for work in works}
    failed = [folder for folder, record in records.items() if record and record.failure]
    if elsewhere := sum(not work.is_done(records[work.folder]) for work in works) - len(failed):
        print(f"Other copies of this command are still working on {elsewhere:,} of the runs.")
    print(printable(f"For the page: trl-papo report {shlex.quote(str(sweep))} --output report.html"))
    if failed:
        raise PapoError(
            f"{len(failed)} of {len(works)} runs failed; see {failed[0] / SWEEP_LOG}. Run this again to retry."
        )
