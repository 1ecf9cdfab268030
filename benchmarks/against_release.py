"""Cycles, rollouts and `eval`, against an earlier commit with the same settings. Run it in a clone, on an idle machine.

    python benchmarks/against_release.py [--commit 425b67a] [--repeats 3]
        [--parts agreement cycles block memory demo evaluation causal]
        [--converted runs/smollm2/sft] [--data GSM8K_TEST_FILE]

Each version runs in a process of its own, and they take turns. The last two parts need the converted SmolLM2 that
docs/real-model.md makes.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from measuring import DEVICE, Measure, compare, measure, print_time_ratio, tensor_peak

ROOT, GROUP = Path(__file__).resolve().parent.parent, 6
LORA = {"r": 16, "target_modules": ["q_proj", "k_proj", "v_proj", "up_proj"]}  # the recipes' ratio of rank to width
SOURCE = "HuggingFaceTB/SmolLM2-135M-Instruct"
SDAR = {"model": "sdar", "max_completion_length": 128}
EXACT = SDAR | {"model": "llada", "block_length": 32, "diffusion_steps": 64}
MODELS = {"LLaDA, exact": EXACT, "LLaDA, dual cache": EXACT | {"kv_cache": "dual"}, "SDAR": SDAR}


def varied(completion_ids, **_):
    return [(sum(ids) % 101) / 101 for ids in completion_ids]


def digits(length, seed=0):
    return torch.randint(10, (length,), generator=torch.Generator().manual_seed(seed)).tolist()


def cycle(model, count_tensors=False, **settings):
    """One cycle of the real trainer on one group. Every rollout fills its canvas."""
    from datasets import Dataset
    from peft import LoraConfig

    from trl_papo import PAPOConfig, PAPOTrainer, load_model

    rows = Dataset.from_list([{"prompt": "".join(map(str, digits(128)))}])
    shared = {"per_device_train_batch_size": GROUP, "num_generations": GROUP, "num_iterations": 4, "max_steps": 4}
    shared |= {"beta": 0.04, "temperature": 0.9, "include_padding_tokens": True, "activation_checkpointing": False}
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"save_strategy": "no", "disable_tqdm": True, "bf16": False}
        args = PAPOConfig(folder, outcome_only_rewards=[], **quiet | shared | settings)
        trainer = PAPOTrainer(load_model(model), varied, args, rows, peft_config=LoraConfig(**LORA))
        return Measure(0.0, 0, tensor_peak(trainer.train)) if count_tensors else measure(trainer.model, trainer.train)


def rollout(model, count_tensors=False, only_block=False, **settings):
    from trl_papo import SamplingConfig, load_model
    from trl_papo.sampling import Sampler, loop

    model, record = load_model(model).to(DEVICE), loop.Record.BLOCK if only_block and hasattr(loop, "Record") else True
    sampler = Sampler(model, SamplingConfig(temperature=0.9, **settings))
    work = partial(sampler.rollout, [digits(128)] * GROUP, whole_canvas=True, record=record)
    return Measure(0.0, 0, tensor_peak(work)) if count_tensors else measure(model, work)


def results(model, file, **settings):
    """Saves greedy completions of unequal prompts, and the gradient of all weights on their states of one step."""
    from trl_papo import SamplingConfig, load_model
    from trl_papo.algorithms.base import States
    from trl_papo.sampling import Sampler

    sampler = Sampler(load_model(model), SamplingConfig(**settings | {"max_completion_length": 64}))
    found = sampler.rollout([digits(20 + 9 * seed, seed) for seed in range(GROUP)], whole_canvas=True)
    at = torch.arange(GROUP), torch.full((GROUP,), 9)
    states = States(found.prompt_ids, found.prompt_mask, found.state(*at), found.tokens, found.predicted(*at), False)
    (sampler.policy.log_probs(states)[0].sum() / states.scored.sum()).backward()
    gradient = torch.cat([weight.grad.flatten() for weight in sampler.model.parameters()])
    torch.save((found.tokens, found.commit_step, gradient), file)
    return Measure(0.0, 0, 0.0)


def command(words, output):
    from trl_papo.cli.main import main

    def run():
        assert main([*words, "--output_dir", output]) == 0

    shutil.rmtree(output, ignore_errors=True)
    return measure(None, run)


def writing(model, data, is_causal):
    """Samples 64 tokens after each of 8 real questions, with a causal model's own `generate` or with ours."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    from trl_papo import SamplingConfig, load_model
    from trl_papo.sampling import Sampler

    tokenizer = AutoTokenizer.from_pretrained(SOURCE, padding_side="left")
    chats = [
        [{"role": "user", "content": json.loads(line)["question"]}] for line in Path(data).read_text().split("\n")[:8]
    ]
    prompts = partial(tokenizer.apply_chat_template, chats, add_generation_prompt=True, return_dict=True)
    if not is_causal:
        sampler = Sampler(load_model(model, dtype="float32"), SamplingConfig(max_completion_length=64, temperature=0.9))
        return measure(None, partial(sampler.rollout, prompts()["input_ids"], whole_canvas=True))
    causal = AutoModelForCausalLM.from_pretrained(SOURCE, dtype="float32")
    if is_causal == "with fast products":
        from trl_papo.models.layers.products import use_fast_products

        use_fast_products(causal)
    sizes = {"min_new_tokens": 64, "max_new_tokens": 64, "do_sample": True, "temperature": 0.9, "top_k": 0}
    return measure(None, partial(causal.generate, **prompts(padding=True, return_tensors="pt"), **sizes))


def serve():
    """Answers each line of settings with a line of measurements."""
    works = {work.__name__: work for work in (cycle, rollout, results, command, writing)}
    with redirect_stdout(sys.stderr):
        cycle("llada", max_completion_length=4, max_steps=1)  # warms up
    for line in sys.stdin:
        settings = json.loads(line)
        with redirect_stdout(sys.stderr), patch.dict(os.environ, settings.pop("env", {})):
            result = works[settings.pop("work")](**settings)
        print(json.dumps(vars(result)), flush=True)


def worker(stack, package, folder):
    options = {"env": os.environ | {"PYTHONPATH": str(package)}, "cwd": folder, "text": True}
    log = folder / f"{package.name}.log"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stack.enter_context(log.open("w"))}
    process = stack.enter_context(subprocess.Popen([sys.executable, __file__, "--serve"], **options, **pipes))

    def ask(work="cycle", **settings):
        print(json.dumps({"work": work, **settings}), file=process.stdin, flush=True)
        if not (answer := process.stdout.readline()):
            sys.exit(log.read_text()[-3000:])
        return Measure(**json.loads(answer))

    ask("rollout", model="llada", max_completion_length=2)  # waits until it has started
    return ask


class Parts:
    def __init__(self, versions, folder, options):
        self.versions, self.folder, self.options = versions, folder, options

    def compare(self, title, **settings):
        cases = {name: partial(ask, **settings) for name, ask in self.versions.items()}
        compare(title, cases, self.options.repeats)

    def agreement(self):
        for title, settings in MODELS.items():
            for name, ask in self.versions.items():
                ask("results", file=name, **settings)
            (*then, old), (*now, new) = (torch.load(self.folder / name) for name in self.versions)
            print(
                f"{title}: the same greedy tokens and steps, {all(map(torch.equal, then, now))}; gradients differ by "
                f"at most {(new - old).abs().max():.1e}, and by {(new - old).norm() / old.norm():.1e} of their length"
            )

    def cycles(self):
        for title, settings in MODELS.items():
            self.compare(f"a cycle: {title}", **settings)

    def block(self):
        settings = EXACT | {"model": "wide", "diffusion_steps": 16, "max_completion_length": 256}
        title = "exact rollouts for a method that needs only the block, with torch's default products"
        self.compare(title, work="rollout", only_block=True, env={"TRL_PAPO_ONEDNN": "0"}, **settings)

    def memory(self):
        for title, settings in MODELS.items():
            for work in ("rollout", "cycle"):
                fewer = settings | {"diffusion_steps": 8} if settings is EXACT else settings
                peaks = {name: ask(work, count_tensors=True, **fewer).peak for name, ask in self.versions.items()}
                print(
                    f"Peak MiB of tensors in a {work}, {title}:", {name: round(peak, 1) for name, peak in peaks.items()}
                )

    def demo(self):
        self.compare("the demo", work="command", words=["demo"], output="demo")

    def evaluation(self):
        words = ["eval", "--config", "smollm2_eval", "--model_name_or_path", self.options.converted, "--limit", "64"]
        words += ["--dataset_name", self.options.data, "--lengths", "256", "--per_device_eval_batch_size", "8"]
        cases = {
            name: partial(ask, "command", words=words, output=f"eval of {name}") for name, ask in self.versions.items()
        }
        compare("eval of the converted model", cases, self.options.repeats)
        files = (next((self.folder / f"eval of {name}").glob("*.jsonl")) for name in cases)
        then, now = ([json.loads(line) for line in file.read_text().splitlines()] for file in files)
        same = sum(old["completion"] == new["completion"] for old, new in zip(then, now, strict=True))
        lengths = sorted(line["completion_length"] for line in now)
        print(f"\n{same} of {len(now)} completions are the same. Their lengths: {lengths}")

    def causal(self):
        write = partial(self.versions["today"], "writing", model=self.options.converted, data=self.options.data)
        cases = {name: partial(write, is_causal=name) for name in ("transformers' generate", "with fast products")}
        runs = compare(
            "64 tokens after 8 prompts", cases | {"ours": partial(write, is_causal=False)}, self.options.repeats
        )
        print_time_ratio(runs, "with fast products", "ours")


def main():
    from speed import default_model

    parts = ["agreement", "cycles", "block", "demo", "evaluation", "causal", "memory"]  # the profiler grows the heap
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--commit", default="425b67a")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--converted", type=os.path.abspath, default="runs/smollm2/sft")
    parser.add_argument("--data", type=os.path.abspath, help="GSM8K's test rows, as JSON lines")
    options = parser.parse_args()
    if options.data is None and {"evaluation", "causal"} & set(options.parts):
        parser.error("the parts evaluation and causal need --data")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, family, vocabulary in (("llada", "llada", 3072), ("sdar", "sdar", 3072), ("wide", "llada", 32_000)):
            default_model(folder / name, vocabulary, family, width=512, layers=6)
        (folder / "release").mkdir()
        archive = subprocess.run(["git", "archive", options.commit], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x"], cwd=folder / "release", input=archive, check=True)
        versions = {"the release": worker(stack, folder / "release", folder), "today": worker(stack, ROOT, folder)}
        for name in options.parts:
            getattr(Parts(versions, folder, options), name)()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
