"""Resident memory over a run ten times the demo's length: python benchmarks/memory.py [--updates N]

It prints the median of each tenth of the run. The first tenth holds the warm-up, so growth counts from the second.
"""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import Any

import psutil
from transformers import TrainerCallback

from trl_papo.demo.pipeline import PAPO_SETTINGS, run_quietly, warm_start
from trl_papo.demo.task import RunningTotals
from trl_papo.jobs.reinforce import plan_job


class ResidentMemory(TrainerCallback):
    def __init__(self) -> None:
        self.mebibytes: list[float] = []

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.mebibytes.append(psutil.Process().memory_info().rss / 2**20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--updates", type=int, default=10 * PAPO_SETTINGS["max_steps"])
    tenth = max(1, parser.parse_args().updates // 10)
    memory = ResidentMemory()
    with tempfile.TemporaryDirectory() as folder:
        warm_start(start := Path(folder, "warm_start"), seed=0, progress=False)
        settings = {**PAPO_SETTINGS, "model_name_or_path": str(start), "output_dir": folder, "max_steps": 10 * tenth}
        settings |= {"save_strategy": "steps", "save_steps": tenth, "save_total_limit": 1, "eval_steps": tenth}
        trainer = plan_job(settings, RunningTotals.seeded(0)).trainer()
        trainer.add_callback(memory)
        run_quietly(trainer, progress=False)
    medians = [statistics.median(memory.mebibytes[first : first + tenth]) for first in range(0, 10 * tenth, tenth)]
    print("up to update  resident MiB")
    for number, median in enumerate(medians, start=1):
        print(f"{number * tenth:>12}  {median:>12.1f}")
    growth = medians[-1] - medians[1]
    print(f"growth from the second tenth to the last: {growth:+.1f} MiB ({growth / medians[1]:+.1%})")


if __name__ == "__main__":
    main()
