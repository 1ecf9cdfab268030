"""`trl-papo demo`: the whole pipeline on a tiny model."""

import argparse
import os
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.terminal import printable

_SAMPLES = 5


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="trl-papo demo",
        description="Build a tiny model, teach it an answer format by SFT, and train it on Countdown with PAPO.\n"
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
    if folder.is_dir() and not start.is_dir() and any(folder.glob("*.safetensors")):
        raise PapoError(f"{folder} holds a model that the demo would overwrite; choose another --output_dir.")
    try:
        start.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PapoError(f"Cannot write to --output_dir {folder}: {error.strerror}.") from error
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")  # read as the libraries are imported

    from trl_papo.cli.trainers import build_trainer, trainer_arguments
    from trl_papo.demo.pipeline import PAPO_SETTINGS, run_quietly, warm_start
    from trl_papo.demo.task import TinyCountdown
    from trl_papo.report import write_report

    print("1/2  SFT on well-formed but random answers, which teach the format and no arithmetic", flush=True)
    parameters = warm_start(start, options.seed)

    print("2/2  PAPO, rewarded for reaching the target", flush=True)
    task = TinyCountdown()
    settings = {**PAPO_SETTINGS, "model_name_or_path": str(start), "output_dir": str(folder), "seed": options.seed}
    trainer = build_trainer(trainer_arguments(settings, task))
    samples = trainer.eval_dataset.to_list()[:_SAMPLES]
    answers_before = trainer.greedy_completions(samples)
    run_quietly(trainer)

    print(f"\n{'puzzle':<16}{'before':<20}after")
    for row, *answers in zip(samples, answers_before, trainer.greedy_completions(samples), strict=True):
        marks = ["right" if grade.verified else "wrong" for grade in task.grade([row, row], answers)]
        shown = [
            f"{task.parse_answer(text) or '(no sum)':<10}{mark:<10}" for text, mark in zip(answers, marks, strict=True)
        ]
        print(printable(f"{row['prompt']:<16}{''.join(shown)}".rstrip()))
    before, *_, after = (line["eval_accuracy"] for line in trainer.state.log_history if "eval_accuracy" in line)
    print(f"\nAccuracy of this {parameters:,}-parameter model on {len(trainer.eval_dataset)} held-out puzzles")
    print(f"  before PAPO  {before:6.1%}\n  after PAPO   {after:6.1%}")
    write_report([folder], folder / "report.html")
    print(printable(f"Report: {folder / 'report.html'}"))
