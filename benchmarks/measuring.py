"""Times a piece of work, and compares interleaved runs. It imports nothing of the package, so a release can use it."""

import ctypes
import gc
import re
import time
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from statistics import median

import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@dataclass
class Measure:
    seconds: float
    tokens: int  # that entered the model
    peak: float  # MiB above what was held before


def _status(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(model, work):
    """It counts the tokens that `model` embeds, unless that is None."""
    tokens, embeddings = [], model.get_input_embeddings() if model else torch.nn.Identity()
    hook = embeddings.register_forward_hook(lambda _, ids, __: tokens.append(ids[0].numel()))
    gc.collect()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated() / 2**20
    else:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak resident size
        before = _status("VmRSS")
    start = time.perf_counter()
    work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    seconds = time.perf_counter() - start
    hook.remove()
    peak = torch.cuda.max_memory_allocated() / 2**20 if DEVICE.type == "cuda" else _status("VmHWM")
    return Measure(seconds, sum(tokens), peak - before)


def tensor_peak(work):
    """The most MiB that tensors on the CPU take at once. Unlike resident memory, it is the same in every run."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        work()
    changes = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns()))) / 2**20


def compare(title, cases, repeats):
    """Interleaves the cases, forwards and backwards in turn. The first is what the others are compared with."""
    runs = [{name: cases[name]() for name in list(cases)[:: (-1) ** repeat]} for repeat in range(repeats)]
    first = next(iter(cases))
    print(f"\n| {title} | speed | range | seconds | tokens processed | peak MiB | memory |\n{'|---' * 7}|")
    for name in cases:
        ratios = [run[first].seconds / run[name].seconds for run in runs]
        seconds, tokens, peak = (
            median(getattr(run[name], key) for run in runs) for key in ("seconds", "tokens", "peak")
        )
        share = peak / median(run[first].peak for run in runs)
        spread = f"{min(ratios):.2f}–{max(ratios):.2f}"
        cells = f"{median(ratios):.2f}× | {spread} | {seconds:.1f} | {tokens:,.0f} | {peak:,.0f} | {share:.2f}×"
        print(f"| {name} | {cells} |", flush=True)
    return runs


def print_time_ratio(runs, name, other):
    ratios = [run[name].seconds / run[other].seconds for run in runs]
    print(f"\nTime of '{name}' over '{other}': {median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})", flush=True)
