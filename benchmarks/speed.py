"""Rollout and training speed, and peak memory, as ratios against the plain loop. Run it on an idle machine.

    python benchmarks/speed.py [--model CHECKPOINT] [--parts rollouts cycle memory scaling] [--repeats N]

It uses a GPU if there is one. The default model is random, and keeps LLaDA-8B's share of work in the head.
"""

import argparse
import ctypes
import gc
import re
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from plain import plain_log_probs, plain_rollout, plain_updates
from transformers import PrinterCallback

from trl_papo import PAPOConfig, PAPOTrainer, SamplingConfig, load_model
from trl_papo.demo.model import write_model
from trl_papo.models import family_of, load_tokenizer, special_tokens
from trl_papo.models.adapters import base_of
from trl_papo.models.policy import States
from trl_papo.sampling import Sampler
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.trajectory import is_stop
from trl_papo.tasks.countdown import countdown_reward

PROMPT, CANVAS, BLOCK, STEPS, ROLLOUTS, TEMPERATURE, MU, BETA = 128, 256, 32, 128, 6, 0.9, 12, 0.04
REPEATS = {"rollouts": 15, "cycle": 5, "memory": 5, "scaling": 5}  # on a shared machine, one ratio can be 20% off
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def default_model(folder, vocabulary):
    words = [*"0123456789+-*/()", "<answer>", "</answer>"]
    words += [f"w{index};" for index in range(vocabulary - len(words) - 3)]
    write_model(folder, words, seed=0, width=192, layers=8, length=PROMPT + CANVAS)
    return str(folder)


@dataclass
class Measure:
    seconds: float
    tokens: int  # that entered the model
    peak: float  # MiB above what was held before


def _status(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(model, work):
    tokens = []
    hook = base_of(model).get_input_embeddings().register_forward_hook(lambda _, ids, __: tokens.append(ids[0].numel()))
    gc.collect()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated() / 2**20
    else:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak resident size
        before = _status("VmRSS")
    start = time.perf_counter()
    work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    seconds = time.perf_counter() - start
    hook.remove()
    peak = torch.cuda.max_memory_allocated() / 2**20 if DEVICE.type == "cuda" else _status("VmHWM")
    return Measure(seconds, sum(tokens), peak - before)


def compare(title, cases, repeats):
    """Interleaves the cases. The first is what the others are compared with."""
    runs = [{name: case() for name, case in cases.items()} for _ in range(repeats)]
    first = next(iter(cases))
    print(f"\n| {title} | speed | range | seconds | tokens processed | peak MiB | memory |\n{'|---' * 7}|")
    for name in cases:
        ratios = [run[first].seconds / run[name].seconds for run in runs]
        seconds, tokens, peak = (
            median(getattr(run[name], key) for run in runs) for key in ("seconds", "tokens", "peak")
        )
        share = peak / median(run[first].peak for run in runs)
        spread = f"{min(ratios):.2f}–{max(ratios):.2f}"
        cells = f"{median(ratios):.2f}× | {spread} | {seconds:.1f} | {tokens:,.0f} | {peak:,.0f} | {share:.2f}×"
        print(f"| {name} | {cells} |", flush=True)
    return runs


def print_time_ratio(runs, name, other):
    ratios = [run[name].seconds / run[other].seconds for run in runs]
    print(f"\nTime of '{name}' over '{other}': {median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})", flush=True)


class EndsHalfWay(Denoiser):
    """Predicts a stop token in the middle of the canvas and nowhere else."""

    def _sample(self, hidden, read):
        super()._sample(hidden, read)
        self.guess.masked_fill_(is_stop(self.guess, self.stop_ids), 0)
        self.guess[:, CANVAS // 2 - 1] = self.stop_ids[0]


class Bench:
    def __init__(self, path):
        self.path, self.model = path, load_model(path).to(DEVICE)
        self.mask = special_tokens(self.model).mask
        self.prompt = torch.randint(10, (1, PROMPT), generator=torch.Generator().manual_seed(0)).to(DEVICE)
        self.lora = LoraConfig(
            r=self.model.config.hidden_size // 32, target_modules=family_of(self.model.config).lora_targets
        )

    def plain(self, steps=STEPS, block=BLOCK, model=None):
        prompts = self.prompt.repeat(ROLLOUTS, 1)
        return plain_rollout(model or self.model, prompts, self.mask, CANVAS, block, steps, TEMPERATURE)

    def sampler(self, steps=STEPS, block=BLOCK, **settings):
        sizes = {"max_completion_length": CANVAS, "block_length": block, "diffusion_steps": steps}
        return Sampler(self.model, SamplingConfig(**sizes, temperature=TEMPERATURE, **settings))

    def ours(self, half_way=False, rollouts=ROLLOUTS, **settings):
        ending = {"denoiser": EndsHalfWay} if half_way else {"whole_canvas": True}
        return measure(self.model, lambda: self.sampler(**settings).rollout(self.prompt.tolist() * rollouts, **ending))

    def plain_cycle(self):
        model = get_peft_model(load_model(self.path), self.lora).to(DEVICE)
        optimizer = torch.optim.AdamW(
            [weight for weight in model.parameters() if weight.requires_grad], 3e-6, fused=True
        )
        updates = partial(plain_updates, model, optimizer, start=PROMPT, mask_id=self.mask)
        return measure(
            model, lambda: updates(self.plain(model=model), iterations=MU, beta=BETA, temperature=TEMPERATURE)
        )

    def cycle(self, **settings):
        """One whole cycle of the real trainer. Training on padding makes every rollout fill its canvas."""
        prompt = load_tokenizer(self.path).decode(self.prompt[0])
        with tempfile.TemporaryDirectory() as folder:
            args = PAPOConfig(
                folder,
                per_device_train_batch_size=ROLLOUTS,
                num_generations=ROLLOUTS,
                num_iterations=MU,
                max_steps=MU,
                beta=BETA,
                temperature=TEMPERATURE,
                max_completion_length=CANVAS,
                block_length=BLOCK,
                diffusion_steps=STEPS,
                include_padding_tokens=True,
                kv_cache="dual",
                activation_checkpointing=False,
                save_strategy="no",
                disable_tqdm=True,
                bf16=False,
                **settings,
            )
            data = Dataset.from_list([{"prompt": prompt, "nums": [3, 5, 7], "target": 8}])
            trainer = PAPOTrainer(load_model(self.path), countdown_reward, args, data, peft_config=self.lora)
            trainer.remove_callback(PrinterCallback)
            return measure(trainer.model, trainer.train)

    def update(self, plain):
        """Forward and backward for one micro-batch whose whole canvas is masked, the worst case."""
        prompts = self.prompt.repeat(ROLLOUTS, 1)
        final = torch.randint(10, (ROLLOUTS, CANVAS), device=DEVICE)
        canvas = torch.full_like(final, self.mask)
        states = States(prompts, torch.ones_like(prompts).bool(), canvas, final, canvas == self.mask, synthetic=False)
        whole = torch.cat([prompts, canvas], dim=1), torch.cat([prompts, final], dim=1)
        if plain:
            return measure(
                self.model, lambda: plain_log_probs(self.model, *whole, PROMPT, TEMPERATURE).sum().backward()
            )
        return measure(self.model, lambda: self.sampler().policy.log_probs(states, "logged")[0].sum().backward())


def rollouts(bench, repeats):
    cases = {
        "plain loop": lambda: measure(bench.model, bench.plain),
        "exact": bench.ours,
        "prefix cache": partial(bench.ours, kv_cache="prefix"),
        "dual cache": partial(bench.ours, kv_cache="dual"),
        "exact, ending half-way": partial(bench.ours, half_way=True),
        "dual cache, ending half-way": partial(bench.ours, half_way=True, kv_cache="dual"),
    }
    compare("rollouts", cases, repeats)


def cycle(bench, repeats):
    cases = {
        "plain rollouts, full-logit updates": bench.plain_cycle,
        "PAPO, dual cache": bench.cycle,
        "the same, uniform steps and no process reward": partial(bench.cycle, entropy_alpha=0, process_reward_weight=0),
    }
    print_time_ratio(compare("a whole cycle", cases, repeats), *list(cases)[1:])


def memory(bench, repeats):
    few = {"steps": 2, "block": CANVAS}  # the peak comes with the first steps, so these are enough
    cases = {"plain": lambda: measure(bench.model, partial(bench.plain, **few)), "ours": partial(bench.ours, **few)}
    compare(f"rollout at vocabulary {bench.model.config.vocab_size:,}", cases, repeats)
    bench.model = get_peft_model(bench.model, bench.lora)
    cases = {"plain": partial(bench.update, True), "ours": partial(bench.update, False)}
    compare("update, keeping all activations", cases, repeats)
    bench.model.train().activation_checkpointing_enable()
    compare("update with activation checkpointing, TRL's default", cases, repeats)


def scaling(bench, repeats):
    for name, settings in {
        "exact, 8 steps": {"steps": 8},
        "dual cache, 32 steps": {"steps": 32, "kv_cache": "dual"},
    }.items():
        cases = {
            f"{count} rollouts": partial(bench.ours, rollouts=count, **settings) for count in (ROLLOUTS, 10 * ROLLOUTS)
        }
        print_time_ratio(compare(name, cases, repeats), *reversed(cases))


def main():
    parts = {part.__name__: part for part in (rollouts, cycle, memory, scaling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", help="a checkpoint's folder or hub id")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, help=f"runs of each case; by default {REPEATS}")
    options = parser.parse_args()
    print(f"torch {torch.__version__} on {DEVICE.type}, {torch.get_num_threads()} threads")
    for name in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(options.model or default_model(Path(folder), 126_464 if name == "memory" else 1536))
            bench.ours(steps=2, block=CANVAS, rollouts=1)  # warms up
            parts[name](bench, options.repeats or REPEATS[name])


if __name__ == "__main__":
    main()
