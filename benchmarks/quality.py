"""What each approximate setting costs in accuracy, and in the reward that PAPO reaches. Run it on two idle cores.

    python benchmarks/quality.py [--output_dir runs/quality]

It continues where it stopped.
"""

from statistics import fmean

from running_sums import RunningSums
from toy_runs import SEEDS, decode, margin, percent, prompt_blind, reinforce, runner
from toy_tasks import SHARED, TinySudoku, train_on_digits

from trl_papo import load_model
from trl_papo.models import load_tokenizer

SIZES = {"max_completion_length": 16, "block_length": 4, "diffusion_steps": 16}
SETTINGS = {
    "exact": {},
    "prefix cache": {"kv_cache": "prefix"},
    "dual cache": {"kv_cache": "dual"},
    "threshold 0.9": {"confidence_threshold": 0.9},
    "dual cache and threshold 0.9": {"kv_cache": "dual", "confidence_threshold": 0.9},
}
TASKS = {"sudoku": TinySudoku(), "sums": RunningSums()}
SFT_UPDATES = 3000


def make_and_decode(folder, name, seed):
    task, path = TASKS[name], folder / f"{name}-{seed}"
    train_on_digits(path, task.examples(), SFT_UPDATES, seed)
    model, tokenizer = load_model(path), load_tokenizer(str(path))
    return {way: decode(model, tokenizer, task, "test", SIZES | settings) for way, settings in SETTINGS.items()}


def make_slipping(folder):
    path = folder / "slipping"
    train_on_digits(path, RunningSums().examples(slips=0.6), SFT_UPDATES)
    return decode(load_model(path), load_tokenizer(str(path)), RunningSums(), "test", SIZES)


def train(folder, way, seed):
    """PAPO has to unlearn the slipping teacher's mistake."""
    task, settings = RunningSums(), SIZES | SETTINGS[way]
    training = {**SHARED, **settings, "learning_rate": 5e-4, "max_steps": 200, "seed": seed}
    trainer = reinforce(folder / "slipping", task, training)
    rewards = [line["reward"] for line in trainer.state.log_history if "reward" in line]
    own, exact = (decode(trainer.model, trainer.processing_class, task, "test", way) for way in (settings, SIZES))
    reached = fmean(rewards[-len(rewards) // 4 :])
    return {"first": rewards[0], "reached": reached, "own": own["accuracy"], "exact": exact["accuracy"]}


def print_decoding(decoded):
    print(f"\n| setting | {' | '.join(f'{name} | range of the change | passes' for name in TASKS)} |\n{'|---' * 7}|")
    for way in SETTINGS:
        cells = [way]
        for name in TASKS:
            models = [decoded[name, seed] for seed in SEEDS]
            accuracy, passes = (fmean(model[way][key] for model in models) for key in ("accuracy", "passes"))
            changes = [100 * (model[way]["accuracy"] - model["exact"]["accuracy"]) for model in models]
            spread = "" if way == "exact" else f"{min(changes):+.1f} to {max(changes):+.1f}"
            cells += [f"{accuracy:.1%}", spread, f"{passes:.1f}"]
        print(f"| {' | '.join(cells)} |")


def print_training(start, trained):
    print(f"\nFrom {start['accuracy']:.1%} before RL:\n")
    print(f"| setting | first reward | reward reached | accuracy under the setting | decoded exactly |\n{'|---' * 5}|")
    for way in SETTINGS:
        first, reached, own, exact = zip(*(trained[way, seed].values() for seed in SEEDS), strict=True)
        rewards = f"{fmean(first):.2f} | {fmean(reached):.3f} ± {margin(reached):.3f}"
        print(f"| {way} | {rewards} | {percent(own)} | {percent(exact)} |")


def main():
    with runner(__doc__, "runs/quality") as (_, run):
        decoded = run(make_and_decode, [(name, seed) for seed in SEEDS for name in TASKS])
        start = run(make_slipping, [()])[()]
        trained = run(train, [(way, seed) for seed in SEEDS for way in SETTINGS])
    for name, task in TASKS.items():
        print(f"{name}: the best answer that ignores the prompt scores {prompt_blind(task):.1%}")
    print_decoding(decoded)
    print_training(start, trained)


if __name__ == "__main__":
    main()
