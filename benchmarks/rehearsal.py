"""One update of a recipe at its model's real size, on random bf16 weights and two short rollouts.

    python benchmarks/rehearsal.py [--family llada] [--layers N] [--folder SCRATCH]

LLaDA-8B runs whole. LLaDA2-mini (`--family llada2`) has its real width and experts, and 10 of its 20 layers. It needs
20 GB of disk, which it frees afterwards. It fails if the run's peak memory is over 21 GiB.
"""

import argparse
import json
import resource
import string
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIMIT_GIB, PARAMETERS = 21, 8_015_581_184
RECIPES = {"llada": "gsm8k", "llada2": "gsm8k_llada2"}
HERE = Path(__file__).resolve().parent


def token_sum(completion_ids, **_):
    """Random weights earn no GSM8K reward, and the update must have something to learn from."""
    return [sum(ids) % 100 / 100 for ids in completion_ids]


def meta_model(family, layers):
    import torch

    from trl_papo.models.families.llada import LLaDAConfig, LLaDAModelLM
    from trl_papo.models.families.llada2 import LLaDA2MoeConfig, LLaDA2MoeModelLM

    with torch.device("meta"):
        if family == "llada":
            return LLaDAModelLM(LLaDAConfig(n_layers=layers or 32, mask_token_id=126336, eos_token_id=126081))
        sizes = {"hidden_size": 2048, "intermediate_size": 5120, "num_attention_heads": 16, "num_key_value_heads": 4}
        sizes |= {"num_hidden_layers": layers or 10, "num_experts": 256, "num_experts_per_tok": 8, "vocab_size": 157184}
        model = LLaDA2MoeModelLM(LLaDA2MoeConfig(**sizes, mask_token_id=156895, eos_token_id=156892))
        model.separate_experts()  # as its files have them
        return model


def write_checkpoint(folder, family, layers):
    """One shard for each layer. Returns the number of parameters."""
    import torch
    from safetensors.torch import save_file

    from trl_papo.demo.model import write_model

    write_model(folder, string.ascii_letters + string.digits + string.punctuation, seed=0)  # for its tokenizer
    (folder / "model.safetensors").unlink()
    model = meta_model(family, layers)
    model.config.save_pretrained(folder)
    shapes = {name: weight.shape for name, weight in model.state_dict().items()}
    noise = torch.randn(max(shape.numel() for shape in shapes.values()) + len(shapes), dtype=torch.bfloat16).mul_(0.02)
    files = {name: f"model-{next(filter(str.isdigit, name.split('.')), name)}.safetensors" for name in shapes}
    for file in set(files.values()):
        shard = {
            name: noise[index:][: shape.numel()].view(shape).clone() + (len(shape) == 1)  # norms are near 1
            for index, (name, shape) in enumerate(shapes.items())
            if files[name] == file
        }
        save_file(shard, folder / file, metadata={"format": "pt"})
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))
    return sum(shape.numel() for shape in shapes.values())


def parse_options(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--family", choices=RECIPES, default="llada")
    parser.add_argument("--layers", type=int)
    parser.add_argument("--folder", help="where the shards go; default: the temporary folder")
    return parser.parse_args()


def main():
    from safetensors.torch import load_file

    options = parse_options(__doc__)
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        model, data, run = (Path(scratch, name).resolve() for name in ("model", "data.jsonl", "run"))
        parameters = write_checkpoint(model, options.family, options.layers)
        data.write_text(json.dumps({"question": "What is 6 * 7?", "answer": "#### 42"}) + "\n")
        flags = (
            "--max_steps 1 --num_generations 2 --per_device_train_batch_size 2 --gradient_accumulation_steps 1 "
            "--max_completion_length 8 --prompt_template {question} --validation_size 0 --eval_strategy no "
            "--num_iterations 1 --logging_steps 1 --reward_funcs gsm8k_correctness rehearsal.token_sum"
        )
        paths = ["--model_name_or_path", model, "--dataset_name", data, "--output_dir", run]
        began = time.perf_counter()
        command = [sys.executable, "-m", "trl_papo", "train", "--config", RECIPES[options.family]]
        subprocess.run([*command, *paths, *flags.split()], cwd=HERE, check=True)
        seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        moved = all(weight.any() for weight in load_file(run / "adapter_model.safetensors").values())
    print(
        f"{parameters:,} parameters; peak memory {peak:.1f} GiB; {seconds:.0f} s; every adapter weight moved: {moved}"
    )
    is_whole = options.family == "llada" and options.layers is None
    sys.exit(not (moved and peak <= LIMIT_GIB and (not is_whole or parameters == PARAMETERS)))


if __name__ == "__main__":
    main()
