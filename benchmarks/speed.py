"""Rollout and training speed, and peak memory, as ratios against the plain loop. Run it on an idle machine.

    python benchmarks/speed.py [--model CHECKPOINT] [--parts rollouts cycle memory scaling states products]
        [--repeats N]

It uses a GPU if there is one. The default model is random, and keeps LLaDA-8B's share of work in the head.
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from datasets import Dataset
from measuring import DEVICE, compare, measure, print_time_ratio
from peft import LoraConfig, get_peft_model
from plain import plain_log_probs, plain_rollout, plain_updates
from transformers import PrinterCallback

from trl_papo import PAPOConfig, PAPOTrainer, SamplingConfig, load_model
from trl_papo.demo.model import write_model
from trl_papo.models import family_of, load_tokenizer, special_tokens
from trl_papo.models.families.sdar import SDARConfig, SDARForCausalLM
from trl_papo.models.layers.products import SWITCH, is_faster_here
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.trajectory import is_stop
from trl_papo.tasks.countdown import countdown_reward

PROMPT, CANVAS, BLOCK, STEPS, ROLLOUTS, TEMPERATURE, MU, BETA = 128, 256, 32, 128, 6, 0.9, 12, 0.04
REPEATS = {"rollouts": 15, "cycle": 5, "memory": 5, "scaling": 5, "states": 1, "products": 3}  # one can be 20% off
SIZES = {"memory": {"vocabulary": 126_464}, "products": {"vocabulary": 3072, "width": 512, "layers": 6}}


def default_model(folder, vocabulary=1536, family="llada", width=192, layers=8):
    words = [*"0123456789+-*/()", "<answer>", "</answer>"]
    words += [f"w{index};" for index in range(vocabulary - len(words) - 3)]
    write_model(folder, words, seed=0, width=width, layers=layers, length=PROMPT + CANVAS)
    if family == "sdar":
        sizes = {"hidden_size": width, "intermediate_size": 3 * width, "num_hidden_layers": layers}
        sizes |= {"num_attention_heads": 4, "num_key_value_heads": 4, "head_dim": width // 4, "vocab_size": vocabulary}
        torch.manual_seed(0)
        SDARForCausalLM(SDARConfig(**sizes, eos_token_id=vocabulary - 2)).save_pretrained(folder)
    return str(folder)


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
            shared = {"per_device_train_batch_size": ROLLOUTS, "num_generations": ROLLOUTS, "temperature": TEMPERATURE}
            shared |= {"num_iterations": MU, "max_steps": MU, "beta": BETA, "kv_cache": "dual"}
            shared |= {"max_completion_length": CANVAS, "block_length": BLOCK, "diffusion_steps": STEPS}
            shared |= {"include_padding_tokens": True, "activation_checkpointing": False, "bf16": False}
            args = PAPOConfig(folder, save_strategy="no", disable_tqdm=True, **shared | settings)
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


def states(bench, repeats):
    """β is above 0, or a group that ties would train on nothing."""
    justgrpo = partial(bench.cycle, algorithm="justgrpo", num_iterations=1, max_steps=1)
    cases = {f"K = {count}": partial(justgrpo, states_per_update=count) for count in (16, 64, CANVAS)}
    compare("a JustGRPO cycle", cases, repeats)


def products(bench, repeats):
    """Compares torch's default matrix products with oneDNN's, in the same code."""

    def switched(value, work):
        with patch.dict(os.environ, {SWITCH: value}):
            return work()

    print(f"\noneDNN is {'used' if is_faster_here() else 'not used'} on this machine.")
    for title, work in {
        "exact rollouts, 8 steps": partial(bench.ours, steps=8),
        "dual-cache rollouts, 64 steps": partial(bench.ours, steps=64, kv_cache="dual"),
        "a dual-cache cycle, μ 2": partial(bench.cycle, num_iterations=2, max_steps=2, diffusion_steps=64),
    }.items():
        compare(title, {"default": partial(switched, "0", work), "oneDNN": partial(switched, "1", work)}, repeats)


def main():
    parts = {part.__name__: part for part in (rollouts, cycle, memory, scaling, states, products)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", help="a checkpoint's folder or hub id")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, help=f"runs of each case; by default {REPEATS}")
    options = parser.parse_args()
    print(f"torch {torch.__version__} on {DEVICE.type}, {torch.get_num_threads()} threads")
    for name in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(options.model or default_model(Path(folder), **SIZES.get(name, {})))
            bench.ours(steps=2, block=CANVAS, rollouts=1)  # warms up
            parts[name](bench, options.repeats or REPEATS[name])


if __name__ == "__main__":
    main()
