"""How often rounding in bfloat16 changes a token's experts, and what that does to the first KL.

    python benchmarks/expert_flips.py

A random mixture of experts is trained with LoRA at a rate of 0, so its policies are the same. Any KL is rounding.
"""

import json
import tempfile
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import torch
from datasets import Dataset
from peft import LoraConfig
from torch.nn.functional import pad
from transformers import AutoModelForCausalLM, PrinterCallback

from trl_papo import PAPOConfig, PAPOTrainer
from trl_papo.bridge.frozen import FrozenPolicies
from trl_papo.demo.model import write_model
from trl_papo.models.families.sdar_moe import SDARMoeConfig
from trl_papo.models.layers.experts import SparseMLP

SIZES = {"hidden_size": 256, "head_dim": 64, "num_attention_heads": 4, "num_key_value_heads": 2, "vocab_size": 13}
SIZES |= {"num_hidden_layers": 12, "num_experts": 64, "num_experts_per_tok": 8, "moe_intermediate_size": 64}
SIZES |= {"initializer_range": 0.08, "eos_token_id": 11, "pad_token_id": 11, "mask_token_id": 12}


@torch.no_grad()
def flipped_share(model):
    """Give the share of tokens with other experts in some layer, in a padded batch and alone."""
    chosen, ids = [], torch.randint(10, (8, 64))
    for block in (module for module in model.modules() if isinstance(module, SparseMLP)):
        block.experts.register_forward_pre_hook(lambda _, inputs: chosen.append(inputs[1].sort().values))

    def experts(batch, mask=None):
        chosen.clear()
        model(batch, mask)
        return torch.cat(chosen, dim=1)

    padded = experts(pad(ids, (21, 0)), pad(torch.ones_like(ids), (21, 0)))
    together = padded.unflatten(0, (8, -1))[:, 21:].flatten(0, 1)
    alone = torch.cat([experts(row[None]) for row in ids])
    return float((together != alone).any(dim=1).float().mean())


def kl_of_each_update(folder, replays):
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2, "num_generations": 4}
    sizes |= {"num_iterations": 4, "max_completion_length": 32, "diffusion_steps": 8, "max_steps": 12}
    quiet = {"logging_steps": 1, "save_strategy": "no", "disable_tqdm": True, "outcome_only_rewards": []}
    numbers = {"use_cpu": True, "bf16": True, "model_init_kwargs": {"dtype": "bfloat16"}}
    args = PAPOConfig(f"{folder}/run-{replays}", beta=0.04, learning_rate=0.0, **sizes, **quiet, **numbers)
    rows = Dataset.from_dict({"prompt": [str(7**power) for power in range(20, 60)]})
    trainer = PAPOTrainer(
        str(folder), lambda completions, **_: list(map(len, completions)), args, rows, peft_config=LoraConfig()
    )
    trainer.remove_callback(PrinterCallback)
    with patch.object(FrozenPolicies, "_experts_may_flip", replays):
        trainer.train()
    return [line["kl"] for line in trainer.state.log_history if "kl" in line]


def main():
    with tempfile.TemporaryDirectory() as name:
        write_model(folder := Path(name), "0123456789", seed=0)
        torch.manual_seed(0)
        model = AutoModelForCausalLM.from_config(SDARMoeConfig(**SIZES), dtype=torch.bfloat16).eval()
        model.save_pretrained(folder)
        found = {"tokens with other experts": flipped_share(model)}
        for label, replays in (("own experts", False), ("the old policy's experts", True)):
            values = kl_of_each_update(folder, replays)
            found[f"KL with {label}"] = {"mean": fmean(values), "largest": max(values)}
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    main()
