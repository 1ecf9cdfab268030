"""Runs many cases in one launch, because starting a process costs more than all of them."""

import gc
import json
import os
import sys
from functools import partial
from pathlib import Path

import torch

from tests.distributed import faults, interruptions, updates

CASES = {
    **{f"update/{name}": partial(updates.run, name) for name in updates.CASES},
    **{f"resume/{name}": partial(interruptions.resume, name) for name in interruptions.CASES},
    **{f"fault/{name}": partial(faults.run, name) for name in faults.CASES},
    "own_noise": updates.own_noise,
    "uneven_evaluation": updates.uneven_evaluation,
    "offloaded": updates.offloaded,
    "sharded_layouts": faults.wrong_layouts,
    "bf16": updates.bf16,
    "lower_learning_rate": interruptions.lower_learning_rate,
    "sigterm": interruptions.sigterm,
    "best_model": interruptions.best_model,
    "slow_folder": faults.slow_folder,
    "wrong_launches": faults.wrong_launches,
}


def result_file(folder, name, rank):
    return Path(folder, f"{name.replace('/', '-')}-{rank}.pt")


def run_case(folder, models, name):
    torch.save(CASES[name](models, Path(folder, name)), result_file(folder, name, os.environ.get("RANK", 0)))


if __name__ == "__main__":
    gc.freeze()  # as in conftest.py
    for case in sys.argv[3:]:
        print(f"starting {case}", flush=True)
        run_case(sys.argv[1], json.loads(sys.argv[2]), case)
    torch.distributed.barrier()
