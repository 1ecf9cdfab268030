"""Whole cycles and rollouts, against an earlier commit with the same settings. Run it in a clone, on an idle machine.

    python benchmarks/against_release.py [--commit 138ba78] [--parts sdar padding ties rollouts] [--repeats 5]

Each version runs in a process of its own, and they take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path

import torch
from measuring import DEVICE, Measure, compare, measure, print_time_ratio, tensor_peak

ROOT, GROUP = Path(__file__).resolve().parent.parent, 6
LORA = {"r": 6, "target_modules": ["q_proj", "k_proj", "v_proj", "up_proj"]}  # the recipes' ratio of rank to width
DUAL = {"model": "llada", "block_length": 32, "diffusion_steps": 128, "kv_cache": "dual"}


def varied(completion_ids, tied, **_):
    return [(not ties) * (sum(ids) % 101) / 101 for ids, ties in zip(completion_ids, tied, strict=True)]


def digits(length, seed=0):
    return torch.randint(10, (length,), generator=torch.Generator().manual_seed(seed)).tolist()


def cycle(model, prompts=(128,), tied=(), **settings):
    """One cycle of the real trainer, with a group for each prompt. Every rollout fills its canvas."""
    from datasets import Dataset
    from peft import LoraConfig

    from trl_papo import PAPOConfig, PAPOTrainer, load_model

    rows = [{"prompt": "".join(map(str, digits(length, n))), "tied": n in tied} for n, length in enumerate(prompts)]
    shared = {"per_device_train_batch_size": GROUP, "num_generations": GROUP, "gradient_accumulation_steps": len(rows)}
    shared |= {"num_iterations": 12, "max_steps": 12, "beta": 0.04, "temperature": 0.9, "max_completion_length": 256}
    shared |= {"include_padding_tokens": True, "activation_checkpointing": False, "bf16": False}
    with tempfile.TemporaryDirectory() as folder:
        args = PAPOConfig(folder, save_strategy="no", disable_tqdm=True, outcome_only_rewards=[], **shared | settings)
        trainer = PAPOTrainer(load_model(model), varied, args, Dataset.from_list(rows), peft_config=LoraConfig(**LORA))
        return measure(trainer.model, trainer.train)


def rollout(model, count_tensors=False, **settings):
    from trl_papo import SamplingConfig, load_model
    from trl_papo.sampling import Sampler

    model = load_model(model).to(DEVICE)
    sampler = Sampler(model, SamplingConfig(temperature=0.9, **settings))
    work = partial(sampler.rollout, [digits(128)] * GROUP, whole_canvas=True)
    return Measure(0.0, 0, tensor_peak(work)) if count_tensors else measure(model, work)


def serve():
    """Answers each line of settings with a line of measurements."""
    with redirect_stdout(sys.stderr):
        cycle("llada", max_completion_length=4, max_steps=1)  # warms up
    for line in sys.stdin:
        with redirect_stdout(sys.stderr):
            settings = json.loads(line)
            result = {"cycle": cycle, "rollout": rollout}[settings.pop("work")](**settings)
        print(json.dumps(vars(result)), flush=True)


def worker(stack, package, folder):
    options = {"env": os.environ | {"PYTHONPATH": str(package)}, "cwd": folder, "text": True}
    log = folder / f"{package.name}.log"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stack.enter_context(log.open("w"))}
    process = stack.enter_context(subprocess.Popen([sys.executable, __file__, "--serve"], **options, **pipes))

    def ask(work="cycle", **settings):
        print(json.dumps({"work": work, **settings}), file=process.stdin, flush=True)
        if not (answer := process.stdout.readline()):
            sys.exit(log.read_text()[-3000:])
        return Measure(**json.loads(answer))

    ask("rollout", model="llada", max_completion_length=2)  # waits until it has started
    return ask


def sdar(both, repeats):
    cases = both(model="sdar")
    cases["today, 8 states an update"] = partial(cases["today"], states_per_update=8)
    print_time_ratio(compare("an SDAR cycle", cases, repeats), "today, 8 states an update", "today")


def padding(both, repeats):
    settings = DUAL | {"prompts": (32, 224), "max_completion_length": 128, "diffusion_steps": 64}
    compare("a LLaDA cycle, prompts of 32 and 224", both(**settings), repeats)


def ties(both, repeats):
    compare("a LLaDA cycle, β 0, half tied", both(**DUAL, prompts=(128, 128), tied=[0], beta=0.0), repeats)


def rollouts(both, repeats):
    cases = {cache: both(work="rollout", **DUAL | {"kv_cache": cache}) for cache in ("none", "prefix", "dual")}
    for cache, versions in cases.items():
        compare(f"LLaDA rollouts, kv_cache {cache}", versions, repeats)
    for cache, versions in cases.items():  # last, because the profiler leaves the heap larger
        peaks = (f"{name} {run(count_tensors=True).peak:.2f}" for name, run in versions.items())
        print(f"\nPeak MiB of tensors, kv_cache {cache}: {', '.join(peaks)}", flush=True)


def main():
    from speed import default_model

    parts = {part.__name__: part for part in (sdar, padding, ties, rollouts)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--commit", default="138ba78")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for family in ("llada", "sdar"):
            default_model(folder / family, family=family)
        (folder / "release").mkdir()
        archive = subprocess.run(["git", "archive", options.commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x"], cwd=folder / "release", input=archive, check=True)
        versions = {"the release": worker(stack, folder / "release", folder), "today": worker(stack, ROOT, folder)}
        for name in options.parts:
            parts[name](lambda **own: {key: partial(ask, **own) for key, ask in versions.items()}, options.repeats)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
