"""Seconds of training to 90% on the study's chain task, against plain diffu-GRPO. Run it on two idle cores.

    python benchmarks/time_to_accuracy.py [--output_dir runs/study]

It continues where it stopped, and shares the study's starting model.
"""

import random
import time
from functools import partial
from statistics import median

import study
import torch
from plain import plain_diffu_grpo, plain_rollout
from study_rows import ROWS
from toy_runs import SEEDS, accuracy, reinforce, runner
from toy_tasks import SHARED, Chain
from transformers import TrainerCallback

from trl_papo import load_model
from trl_papo.models import load_tokenizer, special_tokens

CHAIN, CANVAS, BLOCK, ROLLOUTS = Chain(), 16, 4, SHARED["per_device_train_batch_size"]
SIZES = {"max_completion_length": CANVAS, "block_length": BLOCK, "diffusion_steps": CANVAS}
TARGET, PROMPTS, RATES, SEARCH_SEED = 0.9, 200, (1e-4, 3e-4, 1e-3), 100
PLAIN, PLAIN_CYCLES, CYCLES = "diffu-GRPO, plain", 400, 80  # a run stops at the target, or after so many cycles
FAST = {"beta": 0.0, "confidence_threshold": 0.9}
SETTINGS = {
    "PAPO": {},
    "PAPO, fast": FAST | {"kv_cache": "dual", "states_per_update": 2},
    "AGRPO, fast": FAST | {"algorithm": "agrpo", "states_per_update": 8, "num_iterations": 1},
    "papo_committed": ROWS["papo_committed"] | {"confidence_threshold": 0.9, "max_grad_norm": 0.2},
}
TUNED = SETTINGS["papo_committed"] | {"scale_rewards": "group", "adam_beta1": 0.8}
SETTINGS["papo_committed, tuned"] = TUNED | {"temperature": 1.3}
SETTINGS["papo_committed, tuned, no KL"] = TUNED | {"temperature": 1.7, "beta": 0.0, "num_generations": 4}


class Curve(TrainerCallback):
    """This measures greedy accuracy under exact decoding every few cycles, and stops the clock while it does."""

    def __init__(self, split, every):
        self.rows, self.every, self.points, self.seconds = CHAIN.rows(split)[:PROMPTS], every, [], 0.0

    def has_arrived(self, model, tokenizer, cycles):
        if cycles % self.every:
            return False
        self.seconds += time.process_time() - self.resumed if cycles else 0.0
        score = accuracy(model, tokenizer, CHAIN, self.rows, SIZES)
        self.points.append({"rollouts": cycles * ROLLOUTS, "seconds": self.seconds, "accuracy": score})
        self.resumed = time.process_time()
        return score >= TARGET

    def on_train_begin(self, args, state, control, model, processing_class, **_):
        self.has_arrived(model, processing_class, 0)

    def on_step_end(self, args, state, control, model, processing_class, **_):
        cycles = state.global_step / args.num_iterations
        control.should_training_stop |= self.has_arrived(model, processing_class, cycles)


def cost(points, key="seconds"):
    """Give the seconds or rollouts at which a curve crosses the target, between its last two measurements."""
    before, after = points[-2:]
    if after["accuracy"] < TARGET:
        return float("inf")
    share = (TARGET - before["accuracy"]) / (after["accuracy"] - before["accuracy"])
    return before[key] + share * (after[key] - before[key])


def _plain(start, rate, seed, curve):
    model, reference, tokenizer = load_model(start), load_model(start), load_tokenizer(str(start))
    optimizer, mask = (
        torch.optim.AdamW(model.parameters(), rate, weight_decay=0.0, fused=True),
        special_tokens(model).mask,
    )
    rows, size, draw = CHAIN.rows("train"), SHARED["num_generations"], random.Random(seed)
    torch.manual_seed(seed)
    for cycle in range(PLAIN_CYCLES + 1):
        if curve.has_arrived(model, tokenizer, cycle):
            break
        batch = [row for row in draw.sample(rows, ROLLOUTS // size) for _ in range(size)]
        prompts = torch.tensor(tokenizer([CHAIN.prompt(row) for row in batch]).input_ids)
        final = plain_rollout(model, prompts, mask, CANVAS, BLOCK, CANVAS, 1.0)
        grades = CHAIN.grade(batch, tokenizer.batch_decode(final[:, -CANVAS:], skip_special_tokens=True))
        rewards = torch.tensor([grade.verified for grade in grades]).view(-1, size)
        advantages = (rewards - rewards.mean(dim=1, keepdim=True)).view(-1, 1)
        plain_diffu_grpo(model, reference, optimizer, final, advantages, prompts.shape[1], mask, SHARED)


def race(folder, way, rate, seed):
    start, split = study.start(folder, "chain", 0), "test" if seed in SEEDS else "validation"
    if way == PLAIN:
        _plain(start, rate, seed, curve := Curve(split, 10))
        return curve.points
    settings = SHARED | SIZES | SETTINGS[way] | {"learning_rate": rate, "seed": seed}
    settings |= {"max_steps": CYCLES * settings["num_iterations"], "lr_scheduler_type": "constant"}
    reinforce(start, CHAIN, settings, curve := Curve(split, 2))
    return curve.points


def main():
    ways = [PLAIN, *SETTINGS]
    with runner(__doc__, "runs/study") as (folder, run):
        study.start(folder, "chain", 0)
        search = run(race, [(way, rate, SEARCH_SEED) for way in ways for rate in RATES])

        def rank(way, rate):
            points = search[way, rate, SEARCH_SEED]
            return cost(points), -max(point["accuracy"] for point in points)

        rates = {way: min(RATES, key=partial(rank, way)) for way in ways}
        finals = run(race, [(way, rates[way], seed) for seed in SEEDS for way in ways])
    runs = {way: [finals[way, rates[way], seed] for seed in SEEDS] for way in ways}
    print(f"| settings | learning rate | rollouts | seconds | each seed | speed |\n{'|---' * 6}|")
    for way, own in runs.items():
        seconds, rollouts = [cost(points) for points in own], median(cost(points, "rollouts") for points in own)
        each, speed = ", ".join(f"{one:.1f}" for one in seconds), median(map(cost, runs[PLAIN])) / median(seconds)
        print(f"| {way} | {rates[way]:g} | {rollouts:,.0f} | {median(seconds):.1f} | {each} | {speed:.1f}× |")


if __name__ == "__main__":
    main()
