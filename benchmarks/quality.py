"""What each approximate setting costs, and whether the cache warning is right. Run it on two idle cores.

    python benchmarks/quality.py [--output_dir runs/quality]

It continues where it stopped.
"""

from functools import partial
from statistics import fmean

import torch
from toy_runs import decode, prompt_blind, runner
from toy_tasks import RunningSums, TinySudoku, train_on_digits

from trl_papo import load_model
from trl_papo.models import load_tokenizer
from trl_papo.sampling.cache_gap import BATCHES_IN_EVAL, LARGE_GAP, TOKENS_TO_JUDGE, cache_gap
from trl_papo.sampling.loop import Denoiser

SIZES = {"max_completion_length": 16, "block_length": 4, "diffusion_steps": 16}
SETTINGS = {
    "exact": {},
    "prefix cache": {"kv_cache": "prefix"},
    "dual cache": {"kv_cache": "dual"},
    "threshold 0.9": {"confidence_threshold": 0.9},
    "dual cache and threshold 0.9": {"kv_cache": "dual", "confidence_threshold": 0.9},
}
TASKS = {"sudoku": TinySudoku(), "sums": RunningSums()}
MODELS = {"sudoku": range(4), "sums": range(10)}  # the warning's limit was set without the sums' seeds 5 to 9
CACHES, MARGINS = ("prefix cache", "dual cache"), (2, 4, 8)
SFT_UPDATES, BATCH = 3000, 8


class Neighbours(Denoiser):
    """dInfer's vicinity refresh: a cached step also feeds `margin` columns on either side of its block."""

    def __init__(self, *arguments, margin):
        super().__init__(*arguments)
        self.margin = margin

    def _columns(self, block, opening):
        fed, stop = super()._columns(block, opening)
        return slice(max(0, fed.start - self.margin), min(self.frame.ids.shape[1], fed.stop + self.margin)), stop


def make(folder, name, seed):
    train_on_digits(folder / f"{name}-{seed}", TASKS[name].examples(), SFT_UPDATES, seed)


def gap(sampler, trajectory):
    """As `trl-papo eval` checks a batch."""
    nats, tokens = cache_gap(sampler, trajectory, TOKENS_TO_JUDGE, BATCH, torch.Generator().manual_seed(0))
    return float(nats / tokens)


def decode_each_way(folder, name, seed):
    path, rows, results = folder / f"{name}-{seed}", TASKS[name].rows("test"), {}
    run = partial(decode, load_model(path), load_tokenizer(str(path)), TASKS[name])
    for way, settings in SETTINGS.items():
        score, _, trajectory = run(rows, SIZES | settings)
        results[way] = {"accuracy": score, "passes": fmean(trajectory.steps.tolist())}
    for way in CACHES:
        batches = (rows[number * BATCH :][:BATCH] for number in range(BATCHES_IN_EVAL))
        results[way]["gap"] = max(gap(*run(batch, SIZES | SETTINGS[way])[1:]) for batch in batches)
    dual = SIZES | SETTINGS["dual cache"]
    return results | {"margins": [run(rows, dual, denoiser=partial(Neighbours, margin=size))[0] for size in MARGINS]}


def print_decoding(decoded):
    print(f"\n| setting | {' | '.join(f'{name} | range of the change | passes' for name in TASKS)} |\n{'|---' * 7}|")
    for way in SETTINGS:
        cells = [way]
        for name in TASKS:
            models = [decoded[name, seed] for seed in MODELS[name]]
            mean, passes = (fmean(model[way][key] for model in models) for key in ("accuracy", "passes"))
            changes = [100 * (model[way]["accuracy"] - model["exact"]["accuracy"]) for model in models]
            spread = "" if way == "exact" else f"{min(changes):+.1f} to {max(changes):+.1f}"
            cells += [f"{mean:.1%}", spread, f"{passes:.1f}"]
        print(f"| {' | '.join(cells)} |")


def print_warnings(decoded):
    print(f"\n| model | exact | {' | '.join(f'{way} | gap' for way in CACHES)} | margins {MARGINS} |\n{'|---' * 7}|")
    for (name, seed), model in decoded.items():
        cells = [f"{name} {seed}", f"{model['exact']['accuracy']:.1%}"]
        for own in (model[way] for way in CACHES):
            cells += [f"{own['accuracy']:.1%}", f"{own['gap']:.3f}" + ", warns" * (own["gap"] > LARGE_GAP)]
        print(f"| {' | '.join(cells)} | {', '.join(f'{score:.1%}' for score in model['margins'])} |")


def main():
    with runner(__doc__, "runs/quality") as (_, run):
        run(make, models := [(name, seed) for name, seeds in MODELS.items() for seed in seeds])
        decoded = run(decode_each_way, models)
    for name, task in TASKS.items():
        print(f"{name}: the best answer that ignores the prompt scores {prompt_blind(task):.1%}")
    print_decoding(decoded)
    print_warnings(decoded)


if __name__ == "__main__":
    main()
