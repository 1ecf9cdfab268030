"""Time and size of a report on long runs: python benchmarks/report_size.py [--keep FOLDER]

The runs are synthetic and hard to compress: 8,000 updates with every metric on every line, and the full number of
samples, whose predictions are random tokens of a 126,000-token vocabulary, drawn anew at each denoising step.
They are a sweep of 20 settings and 3 seeds, each with an evaluation. Opening a page needs Playwright and Chromium.
"""

import argparse
import itertools
import json
import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from trl_papo.runs.records import MAX_SAMPLES, RunRecorder
from trl_papo.runs.samples import MAX_GROUPS, MAX_ROLLOUTS, CycleSample, Draw, GroupSample, RolloutSample
from trl_papo.runs.sweep import SweptRun

UPDATES, CANVAS, STEPS, DRAWS, VOCABULARY = 8000, 512, 256, 12, 126_000
VARIED = {
    "algorithm": ["papo", "agrpo", "d2", "espo", "spg"],
    "learning_rate": [1e-6, 3e-6, 1e-5, 3e-5],
    "seed": [0, 1, 2],
}
SIZES = {"generation_batch_size": 96, "gradient_accumulation_steps": 2, "steps_per_generation": 2, "num_iterations": 12}
METRICS = (
    "reward reward_std process_reward kl clip_ratio/region_mean completions/mean_length entropy drawn_step_entropy "
    "loss rewards/correctness/mean rewards/format/mean time/rollout time/rewards time/update"
)


def random_tokens(rng: random.Random) -> list[int]:
    return [int(VOCABULARY ** rng.random()) for _ in range(CANVAS)]  # Zipf's law, as in text


def random_rollout(rng: random.Random) -> RolloutSample:
    commit_step = [position * STEPS // CANVAS for position in range(CANVAS)]
    return RolloutSample(
        completion="word " * CANVAS,
        reward=rng.random(),
        length=CANVAS,
        tokens=random_tokens(rng),
        commit_step=commit_step,
        predictions=[random_tokens(rng) for _ in range(STEPS)],
        entropy=[[6 * rng.random() if commit >= step else math.nan for commit in commit_step] for step in range(STEPS)],
        draws=[Draw(rng.randrange(STEPS), rng.random(), rng.gauss(0, 1)) for _ in range(DRAWS)],
    )


def record_run(folder: Path, samples: list[CycleSample], values: dict[str, object]) -> None:
    rng, setting = random.Random(str(values)), random.Random(f"{values['algorithm']} {values['learning_rate']}")
    top, pace = setting.uniform(0.4, 0.8) + rng.gauss(0, 0.03), setting.uniform(1, 6) * rng.uniform(0.7, 1.3)
    recorder = RunRecorder(folder)
    recorder.start(values | SIZES | {"task": "gsm8k", "max_steps": UPDATES}, 0)
    for step in range(1, UPDATES + 1):
        level = top - (top - 0.3) * math.exp(-pace * step / UPDATES)
        held_out = {} if step % 400 else {"eval_accuracy": level + rng.gauss(0, 0.01)}
        recorder.log(step, {key: level + rng.gauss(0, 0.2) for key in METRICS.split()} | held_out)
    for sample in samples:
        recorder.add_sample(sample)
    SweptRun(values, values, is_trained=True).write(folder)
    results = [
        {"model": model, "step": step, "split": split, "length": CANVAS, "n": 500, "rows": split, "scored_by": "a"}
        | {"mean_length": CANVAS, "forward_passes": STEPS}
        | dict.fromkeys(
            ("paper", "verified"), {"accuracy": mean, "low": mean - 0.04, "high": mean + 0.04, "prompt_blind": 0.05}
        )
        for split in ("validation", "test")
        for model, step, mean in [("start", 0, 0.3), ("final", UPDATES, level + rng.gauss(0, 0.01))]
    ]
    (folder / "eval").mkdir()
    (folder / "eval/results.json").write_text(json.dumps({"format_version": 1, "task": "gsm8k", "results": results}))


def seconds_to_open(page: Path) -> float:
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        started = time.perf_counter()
        tab.goto(page.absolute().as_uri())
        tab.wait_for_selector("body[data-ready]")
        return time.perf_counter() - started


def measure(folder: Path) -> None:
    rng = random.Random(0)
    groups = [GroupSample("word " * 200, [random_rollout(rng) for _ in range(MAX_ROLLOUTS)]) for _ in range(MAX_GROUPS)]
    vocabulary = {token: " " + "".join(rng.choices("etaoinshrdlu", k=5)) for token in range(VOCABULARY)}
    entropy: list[float | None] = [rng.random() for _ in range(STEPS)]
    samples = [
        CycleSample(place * UPDATES // MAX_SAMPLES, entropy, [1] * STEPS, groups, vocabulary)
        for place in range(MAX_SAMPLES)
    ]
    values = [dict(zip(VARIED, each, strict=True)) for each in itertools.product(*VARIED.values())]
    runs = [folder / "sweep" / "_".join(f"{name}-{value}" for name, value in each.items()) for each in values]
    started = time.process_time()
    record_run(runs[0], samples, values[0])
    size = sum(path.stat().st_size for path in (runs[0] / "records").iterdir())
    print(f"recording one run: {time.process_time() - started:.1f} s of CPU, {size / 1e6:.1f} MB")
    for run, own in zip(runs[1:], values[1:], strict=True):
        record_run(run, [], own)
        for path in (runs[0] / "records").glob("sample-*"):
            os.link(path, run / "records" / path.name)

    for count in (1, 6, 60):
        page = folder / f"report-{count}.html"
        command = [sys.executable, "-m", "trl_papo", "report", *map(str, runs[:count]), "--output", str(page)]
        started, before = time.perf_counter(), os.times()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, after = time.perf_counter() - started, os.times()
        cpu = after.children_user + after.children_system - before.children_user - before.children_system
        megabytes, held = page.stat().st_size / 1e6, page.read_bytes().count(b'id="sample-')
        print(f"{count} run(s): {seconds:.1f} s ({cpu:.1f} s of CPU), {megabytes:.1f} MB, {held} samples in the page")
        print(f"  it opens in {seconds_to_open(page):.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the runs and the pages here")
    with tempfile.TemporaryDirectory() as scratch:
        measure(parser.parse_args().keep or Path(scratch))
