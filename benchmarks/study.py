"""PAPO, its ablations and the three baselines, from the same start, on two toy tasks. Run it on two idle cores.

    python benchmarks/study.py [--output_dir runs/study]

Every finished run is a file, so the command continues where it stopped. It also measures what the approximate
decoding settings cost in quality. It writes results.md and study.png.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean

os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")

from study_results import write_results
from study_tasks import SETUPS, train_on_sudoku
from transformers import PrinterCallback, TrainerCallback

from trl_papo import SamplingConfig, load_model
from trl_papo.cli.trainers import build_trainer, trainer_arguments
from trl_papo.models import load_tokenizer
from trl_papo.sampling import Sampler

SEEDS, MEASUREMENTS = range(5), 4
METHODS = {
    "PAPO": {},
    "+HR+SPR": {"entropy_alpha": 0.0},
    "+EHR": {"process_reward_weight": 0.0},
    "+HR": {"entropy_alpha": 0.0, "process_reward_weight": 0.0},
    "+SPR": {"algorithm": "diffu_grpo", "process_reward_weight": 1.0},
    "diffu-GRPO": {"algorithm": "diffu_grpo"},
    "UniGRPO": {"algorithm": "unigrpo"},
    "SAPO": {"algorithm": "sapo"},
}
APPROXIMATIONS = {
    "prefix cache": {"kv_cache": "prefix"},
    "dual cache": {"kv_cache": "dual"},
    "threshold 0.9": {"confidence_threshold": 0.9},
    "dual cache and threshold 0.9": {"kv_cache": "dual", "confidence_threshold": 0.9},
}


def decode(model, tokenizer, setup, split, **overrides):
    """Greedy accuracy on a split, and the forward passes that a completion takes."""
    task = setup.task()
    sizes = {key: setup.settings.get(key) for key in ("max_completion_length", "block_length", "diffusion_steps")}
    rows = task.rows(split)
    prompts = tokenizer([task.prompt(row) for row in rows]).input_ids
    trajectory = Sampler(model, SamplingConfig(**sizes, **overrides)).rollout(prompts, record=False)
    grades = task.grade(rows, tokenizer.batch_decode(trajectory.completion_ids, skip_special_tokens=True))
    return {"accuracy": fmean(grade.verified for grade in grades), "passes": fmean(trajectory.steps.tolist())}


class Curve(TrainerCallback):
    """Test accuracy along a run, with the clock stopped while it is measured. Nothing is chosen by it."""

    def __init__(self, setup):
        self.setup, self.points, self.seconds = setup, [], 0.0

    def on_step_begin(self, *_, **__):
        self.began = time.perf_counter()

    def on_step_end(self, args, state, control, model, processing_class, **_):
        self.seconds += time.perf_counter() - self.began
        if state.global_step % (state.max_steps // MEASUREMENTS) == 0:
            accuracy = decode(model, processing_class, self.setup, "test")["accuracy"]
            self.points.append({"update": state.global_step, "seconds": self.seconds, "accuracy": accuracy})


def make_start(folder, task):
    SETUPS[task].warm_start(folder / f"{task}-start", seed=0, progress=False)
    return decode_every_way(SETUPS[task], folder / f"{task}-start")


def make_trained(folder):
    if not ((trained := folder / "sudoku-trained") / "trainer_state.json").exists():
        train_on_sudoku(trained, seed=0, updates=900)
    return {split: decode_every_way(SETUPS["sudoku"], trained, split) for split in ("familiar", "test")}


def decode_every_way(setup, start, split="test"):
    model, tokenizer = load_model(start), load_tokenizer(str(start))
    variants = {"exact": {}, **APPROXIMATIONS}
    return {name: decode(model, tokenizer, setup, split, **settings) for name, settings in variants.items()}


def train(folder, task, method, rate, seed):
    setup, curve = SETUPS[task], Curve(SETUPS[task])
    with tempfile.TemporaryDirectory() as output:
        settings = {**setup.settings, **(METHODS | APPROXIMATIONS)[method], "learning_rate": rate, "seed": seed}
        settings |= {"model_name_or_path": str(folder / f"{task}-start"), "output_dir": output, "disable_tqdm": True}
        trainer = build_trainer(trainer_arguments(settings, setup.task()))
        trainer.remove_callback(PrinterCallback)
        trainer.add_callback(curve)
        trainer.train()
    rewards = [line["reward"] for line in trainer.state.log_history if "reward" in line]
    return {
        "curve": curve.points,
        "validation": decode(trainer.model, trainer.processing_class, setup, "validation")["accuracy"],
        "last_reward": fmean(rewards[-len(rewards) // 4 :]),
        "rate": rate,
    }


def remembered(job):
    work, folder, *key = job
    file = folder / ("_".join(map(str, [work.__name__, *key])).replace(" ", "-") + ".json")
    if not file.exists():
        file.with_suffix(".part").write_text(json.dumps(work(folder, *key)))
        file.with_suffix(".part").replace(file)
        print(f"finished {file.stem}", flush=True)
    return json.loads(file.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/study"))
    folder = parser.parse_args().output_dir
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def run(work, keys):
            return dict(zip(keys, pool.map(remembered, [(work, folder, *key) for key in keys]), strict=True))

        starts = {task: result for (task,), result in run(make_start, [(task,) for task in SETUPS]).items()}
        trained = pool.submit(remembered, (make_trained, folder))
        pairs = [(task, method) for task in SETUPS for method in METHODS]
        search = run(train, [(task, method, rate, 0) for task, method in pairs for rate in SETUPS[task].learning_rates])
        rates = {
            pair: max(SETUPS[pair[0]].learning_rates, key=lambda rate, pair=pair: search[*pair, rate, 0]["validation"])
            for pair in pairs
        }
        rates |= {("sudoku", name): rates["sudoku", "PAPO"] for name in APPROXIMATIONS}
        finals = run(train, [(*pair, rate, seed) for seed in SEEDS for pair, rate in rates.items()])
    runs = {pair: [finals[*pair, rate, seed] for seed in SEEDS] for pair, rate in rates.items()}
    print(write_results(folder, starts, trained.result(), runs, list(METHODS), list(APPROXIMATIONS)))


if __name__ == "__main__":
    main()
