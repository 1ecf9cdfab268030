"""Counts the alarms' hits and false alarms on toy runs, and on long simulated logs in which nothing goes wrong.

    python benchmarks/alarms.py [--output_dir runs/alarms]

Each run's log is stored, so the command continues where it stopped, and replays changed rules without training.
"""

from collections import Counter
from itertools import product
from statistics import median

import numpy
from alarm_runs import CONDITIONS, TASKS, make_start, train
from toy_runs import SEEDS, runner

from trl_papo.grading.stats import interval
from trl_papo.report.alarms import alarms
from trl_papo.report.runs import LogLine
from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS

LIMIT_SEEDS = (101,)  # the limits were set on this one and on trial runs of seed 100
UPDATES, GROUP, ITERATIONS, EVAL_STEPS, EVAL_ROWS = 8000, 6, 12, 100, 200


def raised(run):
    """The update at which each kind of alarm fires in a stored run."""
    log = [
        LogLine(line["step"], None, {key: each for key, each in line.items() if each is not None})
        for line in run["log"]
    ]
    return {alarm.kind: alarm.step for alarm in alarms(log, [], run["settings"])}


def toy_table(runs):
    """A row for each condition and task. Final accuracy and the commonest reply show whether a fault took hold."""
    rows = [
        "| run | task | final accuracy, % | commonest reply, % | hits | at update | any alarm | alarms |",
        "|---" * 8 + "|",
    ]
    for name, condition in CONDITIONS.items():
        for task in condition.tasks:
            own = [run for key, run in runs.items() if key[:2] == (task, name)]
            fired = list(map(raised, own))
            hits = [min(steps) for each in fired if (steps := [each[kind] for kind in condition.kinds if kind in each])]
            cells = [
                name,
                task,
                _span([run["accuracy"] for run in own]),
                _span([max(Counter(run["replies"]).values()) / len(run["replies"]) for run in own]),
                f"{len(hits)} of {len(own)}" if condition.kinds else "",
                f"{median(hits):.0f}" if hits else "",
                f"{sum(map(bool, fired))} of {len(own)}",
                _counted(fired),
            ]
            rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def _span(shares):
    return " to ".join(dict.fromkeys(f"{100 * share:.0f}" for share in (min(shares), max(shares))))


def _counted(fired):
    return ", ".join(
        f"`{kind}` {count}" for kind, count in Counter(kind for each in fired for kind in each).most_common()
    )


def flat_log(seed, prompts, logging_steps, rate, yes=0.5):
    """A run that neither learns nor decays: `prompts` a cycle, of which a share `rate` is answered rightly.

    Prompts differ in how hard they are and in how often their replies fill the canvas. Replies are yes or no, by the
    prompt. The KL is noisy and has spikes, and each evaluation's noise is its own.
    """
    rng, cycles = numpy.random.default_rng(seed), -(-UPDATES // ITERATIONS)

    def outcomes(mean):
        return rng.random((cycles, prompts, GROUP)) < rng.beta(mean, 1 - mean, (cycles, prompts, 1))

    rewards, answers = outcomes(rate), rng.random(cycles * prompts + 1) < yes
    by_cycle = {
        "reward": rewards.mean(axis=(1, 2)),
        "reward_std": rewards.std(axis=(1, 2), ddof=1),
        "completions/clipped_ratio": outcomes(0.4).mean(axis=(1, 2)),
        ACROSS_PROMPTS: (answers[1:] == answers[:-1]).reshape(cycles, prompts).mean(axis=1),
        WITHIN_PROMPTS: numpy.ones(cycles),
    }
    kl = rng.lognormal(-3, 1, UPDATES) * numpy.where(rng.random(UPDATES) < 0.002, 1000, 1)
    log = []
    for step in range(UPDATES + 1):
        if step and step % logging_steps == 0:
            begun = slice(-(-(step - logging_steps) // ITERATIONS), -(-step // ITERATIONS))
            metrics = {key: float(values[begun].mean()) for key, values in by_cycle.items() if begun.start < begun.stop}
            log.append(LogLine(step, None, metrics | {"kl": float(kl[step - logging_steps : step].mean())}))
        if step % EVAL_STEPS == 0:
            right = rng.binomial(EVAL_ROWS, rate)
            low, high = interval([1.0] * right + [0.0] * (EVAL_ROWS - right))
            scores = {"eval_accuracy": right / EVAL_ROWS, "eval_accuracy_low": low, "eval_accuracy_high": high}
            log.append(LogLine(step, None, scores))
    sizes = {"generation_batch_size": prompts * GROUP, "num_generations": GROUP, "num_iterations": ITERATIONS}
    return log, sizes | {"steps_per_generation": 1, "gradient_accumulation_steps": 1}


def flat_table():
    rows = ["| prompts a cycle | `logging_steps` | logs with a false alarm | alarms |", "|---" * 4 + "|"]
    for prompts, logging_steps in product((1, 2, 16), (1, 100)):
        cases = enumerate([(0.1, 0.5), (0.5, 0.8), (0.8, 0.9)] * 33)
        logs = (flat_log([seed, prompts, logging_steps], prompts, logging_steps, *case) for seed, case in cases)
        fired = [[alarm.kind for alarm in alarms(log, [], settings)] for log, settings in logs]
        rows.append(f"| {prompts} | {logging_steps} | {sum(map(bool, fired))} of {len(fired)} | {_counted(fired)} |")
    return "\n".join(rows)


def main():
    with runner(__doc__, "runs/alarms") as (_, run):
        run(make_start, [(task,) for task in TASKS])
        for seeds in (LIMIT_SEEDS, SEEDS):
            keys = [(task, name, seed) for seed in seeds for name, each in CONDITIONS.items() for task in each.tasks]
            print(f"Seeds {list(seeds)}\n\n{toy_table(run(train, keys))}\n")
    print(f"Flat logs of {UPDATES} updates\n\n{flat_table()}")


if __name__ == "__main__":
    main()
