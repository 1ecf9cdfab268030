"""What folding LoRA and compiling gain in rollouts with small steps. Run it on an idle machine.

    python benchmarks/small_steps.py [--repeats 5]

Compiling needs a C++ compiler, and is done before the timed runs.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from measuring import compare, measure
from peft import get_peft_model
from speed import BLOCK, CANVAS, ROLLOUTS, STEPS, TEMPERATURE, Bench, default_model

from trl_papo import SamplingConfig
from trl_papo.models.layers import fused
from trl_papo.models.layers.arithmetic import Arithmetic
from trl_papo.sampling import Sampler
from trl_papo.sampling.steady import compiled_denoiser

FAMILIES = {"llada": {"kv_cache": "dual", "block_length": BLOCK, "diffusion_steps": STEPS}, "sdar": {}}


def run(family, folder, repeats):
    bench = Bench(default_model(folder / family, family=family))
    model = get_peft_model(bench.model, bench.lora)
    config = SamplingConfig(max_completion_length=CANVAS, temperature=TEMPERATURE, **FAMILIES[family])

    def roll_out(denoiser=None):
        sampler, prompts = Sampler(model, config), bench.prompt.tolist() * ROLLOUTS
        # A hook that counts tokens would break the graph.
        return measure(None, lambda: sampler.rollout(prompts, whole_canvas=True, denoiser=denoiser))

    def patched(*what):
        with patch.object(*what):
            return roll_out()

    compiled = partial(roll_out, denoiser=compiled_denoiser())
    print(f"\n{family}: the first compiled rollout took {compiled().seconds:.0f} s")
    cases = {
        "LoRA through PEFT's forward": partial(patched, fused.RolloutArithmetic, "project", Arithmetic.project),
        "LoRA added in place, as in 16 bits": partial(patched, fused, "FOLDED_BYTES", 0),
        "LoRA folded, the default in float32": roll_out,
        "a fixed shape, compiled": compiled,
    }
    compare(family, cases, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    with tempfile.TemporaryDirectory() as folder:
        for family in FAMILIES:
            run(family, Path(folder), repeats)


if __name__ == "__main__":
    main()
