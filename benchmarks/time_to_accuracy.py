"""Seconds of training to 90% on the study's chain task, against plain diffu-GRPO. Run it on two idle cores.

    python benchmarks/time_to_accuracy.py [--output_dir runs/study]

It continues where it stopped, and shares the study's starting model.
"""

import random
import time
from statistics import median

import torch
from plain import plain_diffu_grpo, plain_rollout
from study_tasks import ROLLOUTS, SEARCH_SEED, SETUPS, Curve, make_start, reached
from toy_runs import SEEDS, reinforce, runner
from toy_tasks import SHARED

from trl_papo import load_model
from trl_papo.models import load_tokenizer, special_tokens

CHAIN, TARGET, RATES = SETUPS["chain"], 0.9, (1e-4, 3e-4, 1e-3)
PLAIN, PLAIN_CYCLES, CYCLES = "diffu-GRPO, plain", 400, 80  # a run stops at the target, or after so many cycles
FAST = {"beta": 0.0, "confidence_threshold": 0.9}
SETTINGS = {  # the last two were chosen on validation prompts, with seeds from 100 to 111
    "PAPO": {},
    "PAPO, fast": FAST | {"kv_cache": "dual", "states_per_update": 2},
    "AGRPO, fast": FAST | {"algorithm": "agrpo", "states_per_update": 8, "num_iterations": 1},
}


def _plain(start, rate, seed, curve):
    model, reference, tokenizer = load_model(start), load_model(start), load_tokenizer(str(start))
    optimizer, mask = (
        torch.optim.AdamW(model.parameters(), rate, weight_decay=0.0, fused=True),
        special_tokens(model).mask,
    )
    rows, size, draw = CHAIN.task.rows("train"), SHARED["num_generations"], random.Random(seed)
    torch.manual_seed(seed)
    for cycle in range(1, PLAIN_CYCLES + 1):
        began = time.perf_counter()
        batch = [row for row in draw.sample(rows, ROLLOUTS // size) for _ in range(size)]
        prompts = torch.tensor(tokenizer([CHAIN.task.prompt(row) for row in batch]).input_ids)
        final = plain_rollout(model, prompts, mask, CHAIN.canvas, CHAIN.block, CHAIN.canvas, 1.0)
        grades = CHAIN.task.grade(batch, tokenizer.batch_decode(final[:, -CHAIN.canvas :], skip_special_tokens=True))
        rewards = torch.tensor([grade.verified for grade in grades]).view(-1, size)
        advantages = (rewards - rewards.mean(dim=1, keepdim=True)).view(-1, 1)
        plain_diffu_grpo(model, reference, optimizer, final, advantages, prompts.shape[1], mask, SHARED)
        curve.seconds += time.perf_counter() - began
        if cycle % curve.every == 0 and curve.measure(model, tokenizer, cycle):
            break


def race(folder, way, rate, seed):
    start, split = folder / "chain-start", "validation" if seed == SEARCH_SEED else "test"
    if way == PLAIN:
        _plain(start, rate, seed, curve := Curve(CHAIN, split, 10, TARGET))
        return curve.points
    settings = SHARED | CHAIN.sizes | SETTINGS[way] | {"learning_rate": rate, "seed": seed}
    settings |= {"max_steps": CYCLES * settings["num_iterations"], "lr_scheduler_type": "constant"}
    reinforce(start, CHAIN.task, settings, curve := Curve(CHAIN, split, 2 * settings["num_iterations"], TARGET))
    return curve.points


def main():
    ways = [PLAIN, *SETTINGS]
    with runner(__doc__, "runs/study") as (_, run):
        start = run(make_start, [("chain",)])["chain",]

        def cost(points, key="seconds"):
            return reached(points, start, TARGET, key) or float("inf")

        def rank(points):
            return cost(points), -max(point["accuracy"] for point in points)

        search = run(race, [(way, rate, SEARCH_SEED) for way in ways for rate in RATES])
        rates = {way: min(RATES, key=lambda rate, way=way: rank(search[way, rate, SEARCH_SEED])) for way in ways}
        finals = run(race, [(way, rates[way], seed) for seed in SEEDS for way in ways])
    runs = {way: [finals[way, rates[way], seed] for seed in SEEDS] for way in ways}
    print(f"| settings | learning rate | rollouts | seconds | each seed | speed |\n{'|---' * 6}|")
    for way, own in runs.items():
        seconds, rollouts = [cost(points) for points in own], median(cost(points, "rollouts") for points in own)
        each, speed = ", ".join(f"{one:.1f}" for one in seconds), median(map(cost, runs[PLAIN])) / median(seconds)
        print(f"| {way} | {rates[way]:g} | {rollouts:,.0f} | {median(seconds):.1f} | {each} | {speed:.1f}× |")


if __name__ == "__main__":
    main()
