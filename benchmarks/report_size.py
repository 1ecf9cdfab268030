"""Time and size of a report on long runs: python benchmarks/report_size.py [--keep FOLDER]

The runs are synthetic and hard to compress: 8,000 updates with every metric on every line, and the full number of
samples, whose predictions are random tokens of a 126,000-token vocabulary, drawn anew at each denoising step.
"""

import argparse
import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from trl_papo.runs.records import MAX_SAMPLES, RunRecorder
from trl_papo.runs.samples import MAX_GROUPS, MAX_ROLLOUTS, CycleSample, Draw, GroupSample, RolloutSample

UPDATES, CANVAS, STEPS, DRAWS, VOCABULARY = 8000, 512, 256, 12, 126_000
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


def record_run(folder: Path, samples: list[CycleSample], seed: int) -> None:
    rng = random.Random(seed)
    recorder = RunRecorder(folder)
    recorder.start({"seed": seed}, 0)
    for step in range(1, UPDATES + 1):
        recorder.log(step, {key: step / UPDATES + rng.gauss(0, 0.2) for key in METRICS.split()})
    for sample in samples:
        recorder.add_sample(sample)


def measure(folder: Path) -> None:
    rng = random.Random(0)
    groups = [GroupSample("word " * 200, [random_rollout(rng) for _ in range(MAX_ROLLOUTS)]) for _ in range(MAX_GROUPS)]
    vocabulary = {token: " " + "".join(rng.choices("etaoinshrdlu", k=5)) for token in range(VOCABULARY)}
    entropy: list[float | None] = [rng.random() for _ in range(STEPS)]
    samples = [
        CycleSample(place * UPDATES // MAX_SAMPLES, entropy, [1] * STEPS, groups, vocabulary)
        for place in range(MAX_SAMPLES)
    ]
    runs = [folder / f"run-{seed}" for seed in range(8)]
    started = time.process_time()
    record_run(runs[0], samples, seed=0)
    size = sum(path.stat().st_size for path in (runs[0] / "records").iterdir())
    print(f"recording one run: {time.process_time() - started:.1f} s of CPU, {size / 1e6:.1f} MB")
    for seed, run in enumerate(runs[1:], start=1):
        record_run(run, [], seed)
        for path in (runs[0] / "records").glob("sample-*"):
            shutil.copy(path, run / "records")

    for count in (1, 4, 8):
        page = folder / f"report-{count}.html"
        command = [sys.executable, "-m", "trl_papo", "report", *map(str, runs[:count]), "--output", str(page)]
        started, before = time.perf_counter(), os.times()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds, after = time.perf_counter() - started, os.times()
        cpu = after.children_user + after.children_system - before.children_user - before.children_system
        megabytes, held = page.stat().st_size / 1e6, page.read_bytes().count(b'id="sample-')
        print(f"{count} run(s): {seconds:.1f} s ({cpu:.1f} s of CPU), {megabytes:.1f} MB, {held} samples in the page")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the runs and the pages here")
    with tempfile.TemporaryDirectory() as scratch:
        measure(parser.parse_args().keep or Path(scratch))
