"""All thirteen methods and PAPO's four ablations, from the same start, on two toy tasks. Run it on two idle cores.

    python benchmarks/study.py [--output_dir runs/study]

It continues where it stopped, and writes results.md and study.png.
"""

from statistics import fmean

from study_results import write_results
from study_tasks import SEARCH_SEED, SETUPS, Curve, make_start
from toy_runs import SEEDS, accuracy, reinforce, runner
from toy_tasks import SHARED

CYCLES, RATES = 40, (1e-4, 3e-4, 1e-3)
METHODS = {
    "PAPO": {},
    "+HR+SPR": {"entropy_alpha": 0.0},
    "+EHR": {"process_reward_weight": 0.0},
    "+HR": {"entropy_alpha": 0.0, "process_reward_weight": 0.0},
    "+SPR": {"algorithm": "diffu_grpo", "process_reward_weight": 1.0},
    **{name: {"algorithm": name} for name in ("diffu_grpo", "unigrpo", "sapo", "wd1")},
    **{name: {"algorithm": name} for name in ("espo", "spg", "gdpo", "coupled_grpo")},
    "justgrpo": {"algorithm": "justgrpo", "num_iterations": 1},
    "d2": {"algorithm": "d2", "states_per_update": 4},
    "tracerl": {"algorithm": "tracerl", "states_per_update": 4, "num_iterations": 1},
    "agrpo": {"algorithm": "agrpo", "states_per_update": 4, "num_iterations": 1},
}


def _train(folder, name, method, rate, seed, split, measurements):
    settings = SHARED | SETUPS[name].sizes | METHODS[method] | {"beta": 0.0, "learning_rate": rate, "seed": seed}
    updates = CYCLES * settings["num_iterations"]
    curve = Curve(SETUPS[name], split, updates // measurements)
    settings |= {"max_steps": updates, "lr_scheduler_type": "constant"}
    return reinforce(folder / f"{name}-start", SETUPS[name].task, settings, curve), curve.points


def search(folder, name, method, rate):
    """Validation accuracy, as the mean over the run's quarters: several rates may end at 100%."""
    return fmean(point["accuracy"] for point in _train(folder, name, method, rate, SEARCH_SEED, "validation", 4)[1])


def train(folder, name, method, rate, seed):
    setup, (trainer, points) = SETUPS[name], _train(folder, name, method, rate, seed, "test", 10)
    final = accuracy(trainer.model, trainer.processing_class, setup.task, setup.task.rows("test"), setup.sizes)
    return {"curve": points, "final": final, "rate": rate}


def main():
    with runner(__doc__, "runs/study") as (folder, run):
        starts = {name: score for (name,), score in run(make_start, [(name,) for name in SETUPS]).items()}
        pairs = [(name, method) for method in METHODS for name in SETUPS]
        scores = run(search, [(*pair, rate) for pair in pairs for rate in RATES])
        rates = {pair: max(RATES, key=lambda rate, pair=pair: scores[*pair, rate]) for pair in pairs}
        finals = run(train, [(*pair, rate, seed) for seed in SEEDS for pair, rate in rates.items()])
    runs = {pair: [finals[*pair, rate, seed] for seed in SEEDS] for pair, rate in rates.items()}
    print(write_results(folder, starts, runs, list(METHODS)))


if __name__ == "__main__":
    main()
