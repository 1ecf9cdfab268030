"""Whether a tiny DiffusionGemma and a tiny Nemotron learn the demo's task, from its careless teacher and then by RL.

    python benchmarks/families_learn.py [--families gemma nemotron] [--seeds 0 1 2] [--methods papo espo ...]

It continues where it stopped. A run takes a few minutes on one core.
"""

import argparse
import json
from pathlib import Path

import torch
from transformers import DiffusionGemmaConfig

from trl_papo.demo.model import write_model
from trl_papo.demo.pipeline import PAPO_SETTINGS, SFT_SETTINGS, run_quietly
from trl_papo.demo.task import CANVAS, WORDS, RunningTotals, all_totals_right, prompt_blind_score
from trl_papo.jobs.reinforce import plan_job
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.models import load_tokenizer
from trl_papo.models.families.diffusion_gemma import DiffusionGemmaForBlockDiffusion
from trl_papo.models.families.nemotron import NemotronLabsDiffusionConfig, NemotronLabsDiffusionModel
from trl_papo.runs.folder import RunFolder

METHODS = {
    "papo": {},
    "papo_committed": {"trained_tokens": "committed"},
    "espo": {"algorithm": "espo", "states_per_update": 2},
}
SIZES = {
    "hidden_size": 64,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "head_dim": 16,
    "initializer_range": 0.05,
}
RL = PAPO_SETTINGS | {"block_length": None, "diffusion_steps": None, "eval_on_start": False, "eval_strategy": "no"}


def nemotron(ids, mask):
    sizes = SIZES | {"num_hidden_layers": 3, "intermediate_size": 192, "rope_theta": 100.0}
    return NemotronLabsDiffusionModel(NemotronLabsDiffusionConfig(**sizes, **ids, mask_token_id=mask, block_size=3))


def gemma(ids, _):
    """Its canvas holds the whole reply, and its window is shorter than the prompt."""
    kinds = ["sliding_attention", "full_attention"]
    text = SIZES | ids | {"num_hidden_layers": 2, "layer_types": kinds, "sliding_window": 8, "intermediate_size": 128}
    text |= {"global_head_dim": 16, "num_global_key_value_heads": 4, "num_experts": 2, "top_k_experts": 1}
    text |= {"moe_intermediate_size": 16, "bos_token_id": None}
    text |= {"rope_parameters": {kind: {"rope_type": "default", "rope_theta": 100.0} for kind in kinds}}
    vision = {"model_type": "gemma4_vision", "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    vision |= {"num_attention_heads": 1, "num_key_value_heads": 1, "head_dim": 8, "position_embedding_size": 8}
    config = DiffusionGemmaConfig(text_config=text, vision_config=vision, canvas_length=CANVAS, initializer_range=0.05)
    model = DiffusionGemmaForBlockDiffusion(config)
    model.generation_config.update(max_denoising_steps=12, eos_token_id=ids["eos_token_id"])
    return model


def start(folder, family, seed, sft_steps):
    if not RunFolder(folder).has_model:
        write_model(random := folder / "random", WORDS, seed, spaced=True)  # for its tokenizer
        tokenizer = load_tokenizer(str(random))
        ids = {"vocab_size": len(tokenizer)} | dict.fromkeys(("eos_token_id", "pad_token_id"), tokenizer.eos_token_id)
        torch.manual_seed(seed)
        FAMILIES[family](ids, tokenizer.mask_token_id).save_pretrained(random)
        own = {"model_name_or_path": str(random), "output_dir": str(folder), "seed": seed, "max_steps": sft_steps}
        run_quietly(build_sft_trainer(SFT_SETTINGS | own, RunningTotals.seeded(seed).careless_examples()))
    return folder


def learn(begun, folder, seed, settings):
    """Gives the test accuracies before and after, with a few replies."""
    if not (file := folder / "learned.json").exists():
        own = {"model_name_or_path": str(begun), "output_dir": str(folder), "seed": seed, "dataset_config": str(seed)}
        trainer = plan_job(RL | own | {"task": "trl_papo.demo.task.RunningTotals"} | settings).trainer()
        problems = [row["problem"] for row in trainer.task.rows("test")]

        def score():
            replies = trainer.greedy_completions([{"prompt": each} for each in problems])
            return 100 * sum(all_totals_right(replies, problems)) / len(problems), replies[:3]

        before = score()
        run_quietly(trainer)
        blind = 100 * prompt_blind_score(trainer.task.rows("test"))
        file.write_text(json.dumps({"blind": blind, "before": before, "after": score(), "problems": problems[:3]}))
    return json.loads(file.read_text())


FAMILIES, UPDATES = {"gemma": gemma, "nemotron": nemotron}, {"gemma": 600, "nemotron": 300}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--sft_steps", type=int, default=3000)
    parser.add_argument("--settings", type=json.loads, default={}, help="further settings of RL, as JSON")
    parser.add_argument("--output_dir", type=Path, default=Path("runs/families"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    for family in args.families:
        for seed in args.seeds:
            begun = start(args.output_dir / f"{family}-{seed}-sft", family, seed, args.sft_steps)
            for method in args.methods:
                own = {"max_steps": UPDATES[family]} | args.settings
                name = "-".join(map(str, [family, seed, method, *args.settings.values()]))
                print(name, learn(begun, args.output_dir / name, seed, METHODS[method] | own), flush=True)


if __name__ == "__main__":
    main()
