"""One update of examples/gsm8k.yaml at LLaDA-8B's real size, on random bf16 weights and two short rollouts.

    python benchmarks/rehearsal.py [--layers 32] [--folder SCRATCH]

It needs 20 GB of disk, which it frees afterwards. It fails if the run's peak memory is over 21 GiB.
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
HERE = Path(__file__).resolve().parent


def token_sum(completion_ids, **_):
    """Random weights earn no GSM8K reward, and the update must have something to learn from."""
    return [sum(ids) % 100 / 100 for ids in completion_ids]


def write_checkpoint(folder, layers):
    """One shard for each layer. Returns the number of parameters."""
    import torch
    from safetensors.torch import save_file

    from trl_papo.demo.model import write_model
    from trl_papo.models.llada import LLaDAConfig, LLaDAModelLM

    write_model(folder, string.ascii_letters + string.digits + string.punctuation, seed=0)  # for its tokenizer
    (folder / "model.safetensors").unlink()
    config = LLaDAConfig(n_layers=layers, mask_token_id=126336, eos_token_id=126081, architectures=["LLaDAModelLM"])
    config.save_pretrained(folder)
    with torch.device("meta"):
        shapes = {name: weight.shape for name, weight in LLaDAModelLM(config).state_dict().items()}
    noise = torch.randn(max(shape.numel() for shape in shapes.values()) + len(shapes), dtype=torch.bfloat16).mul_(0.02)
    files = {name: f"model-{name.split('.')[3 if '.blocks.' in name else 2]}.safetensors" for name in shapes}
    for file in set(files.values()):
        shard = {
            name: noise[index:][: shape.numel()].view(shape).clone() + (len(shape) == 1)  # norms are near 1
            for index, (name, shape) in enumerate(shapes.items())
            if files[name] == file
        }
        save_file(shard, folder / file, metadata={"format": "pt"})
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))
    return sum(shape.numel() for shape in shapes.values())


def main():
    from safetensors.torch import load_file

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--layers", type=int, default=32)
    parser.add_argument("--folder", help="where the shards go; default: the temporary folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        model, data, run = (Path(scratch, name).resolve() for name in ("model", "data.jsonl", "run"))
        parameters = write_checkpoint(model, options.layers)
        data.write_text(json.dumps({"question": "What is 6 * 7?", "answer": "#### 42"}) + "\n")
        flags = (
            "--max_steps 1 --num_generations 2 --per_device_train_batch_size 2 --gradient_accumulation_steps 1 "
            "--max_completion_length 8 --prompt_template {question} --validation_size 0 --eval_strategy no "
            "--logging_steps 1 --reward_funcs gsm8k_correctness rehearsal.token_sum"
        )
        paths = ["--model_name_or_path", model, "--dataset_name", data, "--output_dir", run]
        began = time.perf_counter()
        command = [sys.executable, "-m", "trl_papo", "train", "--config", HERE.parent / "examples" / "gsm8k.yaml"]
        subprocess.run([*command, *paths, *flags.split()], cwd=HERE, check=True)
        seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
        moved = all(weight.any() for weight in load_file(run / "adapter_model.safetensors").values())
    print(
        f"{parameters:,} parameters; peak memory {peak:.1f} GiB; {seconds:.0f} s; every adapter weight moved: {moved}"
    )
    sys.exit(not (moved and peak <= LIMIT_GIB and (options.layers != 32 or parameters == PARAMETERS)))


if __name__ == "__main__":
    main()
