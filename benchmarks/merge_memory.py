"""The peak memory of `trl-papo merge`, on random bf16 weights at a published model's width.

    python benchmarks/merge_memory.py [--family llada] [--layers N] [--folder SCRATCH]

It merges the recipes' adapter, LoRA of rank 128 on the family's usual targets, and then the model with no adapter. It
needs twice the model's size of disk, which it frees afterwards. It fails if a peak is over a third of that size.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from rehearsal import parse_options, write_checkpoint

LAYERS = {"llada": 8, "llada2": 4}
# The process reports its own peak, which counts mapped pages too. A parent would read its own size at the fork.
MERGE = """import sys
from trl_papo.cli.main import main
status = main(["merge", *sys.argv[1:]])
print(open("/proc/self/status").read())
sys.exit(status)"""


def write_adapter(base, folder):
    import torch
    from peft import LoraConfig, get_peft_model

    from trl_papo.handover.layout import empty_model
    from trl_papo.models.adapters import new_adapter_config, save_settings_too
    from trl_papo.models.checkpoints.loading import read_config

    model = empty_model(read_config(str(base), {}))
    model = get_peft_model(model, new_adapter_config(model, LoraConfig(r=128, lora_alpha=64)), low_cpu_mem_usage=True)
    weights = {name: torch.randn(each.shape) / 100 for name, each in model.named_parameters() if each.requires_grad}
    model.load_state_dict(weights, strict=False, assign=True)
    save_settings_too(model).save_pretrained(folder)


def gigabytes(folder):
    return sum(file.stat().st_size for file in folder.glob("*.safetensors")) / 1e9


def main():
    options = parse_options(__doc__)
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        base, adapter, merged = (Path(scratch, name).resolve() for name in ("base", "adapter", "merged"))
        write_checkpoint(base, options.family, options.layers or LAYERS[options.family])
        write_adapter(base, adapter)
        size, shares = gigabytes(base), []
        print(f"The model has {size:.2f} GB, and its adapter {gigabytes(adapter):.2f} GB.")
        for source in (adapter, base):
            began, flags = time.perf_counter(), ["--model_name_or_path", source, "--output_dir", merged]
            said = subprocess.run([sys.executable, "-c", MERGE, *flags], stdout=subprocess.PIPE, text=True, check=True)
            peak = int(re.search(r"VmHWM:\s+(\d+)", said.stdout)[1]) * 1024 / 1e9
            shares.append(peak / size)
            seconds = time.perf_counter() - began
            print(f"{source.name}: peak {peak:.2f} GB, {peak / size:.0%} of the model; {seconds:.0f} s")
            shutil.rmtree(merged)
    sys.exit(max(shares) > 1 / 3)


if __name__ == "__main__":
    main()
