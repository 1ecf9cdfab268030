"""PAPO, its ablations and the three baselines, from the same start, on two toy tasks. Run it on two idle cores.

    python benchmarks/study.py [--output_dir runs/study]

It continues where it stopped, and writes results.md and study.png.
"""

import time

from study_results import write_results
from toy_runs import SEEDS, decode, reinforce, runner
from toy_tasks import SETUPS
from transformers import TrainerCallback

from trl_papo import load_model
from trl_papo.models import load_tokenizer

MEASUREMENTS = 4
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


def accuracy(model, tokenizer, setup, split):
    return decode(model, tokenizer, setup.task(), split, setup.settings)["accuracy"]


class Curve(TrainerCallback):
    """Test accuracy along a run, with the clock stopped while it is measured. Nothing is chosen by it."""

    def __init__(self, setup):
        self.setup, self.points, self.seconds = setup, [], 0.0

    def on_step_begin(self, *_, **__):
        self.began = time.perf_counter()

    def on_step_end(self, args, state, control, model, processing_class, **_):
        self.seconds += time.perf_counter() - self.began
        if state.global_step % (state.max_steps // MEASUREMENTS) == 0:
            score = accuracy(model, processing_class, self.setup, "test")
            self.points.append({"update": state.global_step, "seconds": self.seconds, "accuracy": score})


def start_accuracy(folder, task):
    SETUPS[task].warm_start(start := folder / f"{task}-start", seed=0, progress=False)
    return accuracy(load_model(start), load_tokenizer(str(start)), SETUPS[task], "test")


def train(folder, task, method, rate, seed):
    setup, curve = SETUPS[task], Curve(SETUPS[task])
    settings = {**setup.settings, **METHODS[method], "learning_rate": rate, "seed": seed}
    trainer = reinforce(folder / f"{task}-start", setup.task(), settings, curve)
    validation = accuracy(trainer.model, trainer.processing_class, setup, "validation")
    return {"curve": curve.points, "validation": validation, "rate": rate}


def main():
    with runner(__doc__, "runs/study") as (folder, run):
        starts = {task: result for (task,), result in run(start_accuracy, [(task,) for task in SETUPS]).items()}
        pairs = [(task, method) for task in SETUPS for method in METHODS]
        search = run(train, [(task, method, rate, 0) for task, method in pairs for rate in SETUPS[task].learning_rates])
        rates = {
            pair: max(SETUPS[pair[0]].learning_rates, key=lambda rate, pair=pair: search[*pair, rate, 0]["validation"])
            for pair in pairs
        }
        finals = run(train, [(*pair, rate, seed) for seed in SEEDS for pair, rate in rates.items()])
    runs = {pair: [finals[*pair, rate, seed] for seed in SEEDS] for pair, rate in rates.items()}
    print(write_results(folder, starts, runs, list(METHODS)))


if __name__ == "__main__":
    main()
