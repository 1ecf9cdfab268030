"""`trl-papo demo`: the whole pipeline on a tiny model."""

import argparse
import os
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.runs.folder import REPORT_FILE, RunFolder
from trl_papo.terminal import Parser, printable


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="trl-papo demo",
        description="Build a tiny model, teach it running totals from a careless teacher, and correct it with PAPO.\n"
        "It needs no GPU and no network.",
        epilog="example:\n  trl-papo demo --output_dir runs/demo --seed 1",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--output_dir", "--output-dir", type=Path, default=Path("runs/demo"), help="default: runs/demo")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    return parser


def main(argv: list[str]) -> None:
    options = _parser().parse_args(argv)
    folder, start = options.output_dir, options.output_dir / "warm_start"
    if not 0 <= options.seed < 2**31:
        raise PapoError(f"--seed {options.seed} must be from 0 to {2**31 - 1}.")
    if RunFolder(folder).has_model and not start.is_dir():
        raise PapoError(f"{folder} holds a model that is not the demo's; choose another --output_dir.")
    try:
        start.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PapoError(f"Cannot write to --output_dir {folder}: {error.strerror}.") from error
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")  # read as the libraries are imported

    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # more gain little on so small a model, and stall each other when the cores are busy
    try:
        _run(folder, start, options.seed)
    finally:
        torch.set_num_threads(threads)


def _run(folder: Path, start: Path, seed: int) -> None:
    from trl_papo.cli.eval import plan_of
    from trl_papo.demo.pipeline import PAPO_SETTINGS, run_quietly, warm_start
    from trl_papo.demo.summary import summary
    from trl_papo.demo.task import SLIP_RATE
    from trl_papo.evaluation.runner import Evaluation
    from trl_papo.jobs.reinforce import plan_job
    from trl_papo.report import write_report

    print("The task: write the running totals of a chain of sums, so that 5 +3 -1 gives 5 8 7.\n")
    print(
        f"1/2  SFT on a careless teacher's answers. It takes {SLIP_RATE:.0%} of the minus signs for plus.", flush=True
    )
    parameters = warm_start(start, seed)

    print("2/2  PAPO. The reward is 1 if every total is right, and otherwise 0.", flush=True)
    settings = {**PAPO_SETTINGS, "model_name_or_path": str(start), "output_dir": str(folder), "seed": seed}
    settings |= {"task": "trl_papo.demo.task.RunningTotals", "dataset_config": str(seed)}
    trainer = plan_job(settings).trainer()
    rows = trainer.eval_dataset.to_list()
    before = trainer.greedy_completions(rows)
    run_quietly(trainer)

    print(printable(summary(rows, before, trainer.greedy_completions(rows), parameters)))
    scored = {"model_name_or_path": str(folder), "with_start": True, "use_cpu": True, "per_device_eval_batch_size": 500}
    Evaluation(plan_of(scored)).run()  # for the report's headline
    write_report([folder], folder / REPORT_FILE)
    print(printable(f"Report: {folder / REPORT_FILE}"))
