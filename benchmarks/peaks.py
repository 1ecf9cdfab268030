"""Peak memory of whole runs on random models of a few GB, on Linux. Run it from the project's root.

    python benchmarks/peaks.py {estimates | sharded | rollouts} [--only CASE ...] [--output_dir runs/peaks]

`estimates` sets the dry run's estimate beside the peak of training. `sharded` trains a model on four processes that
each stay under half of its size, and times that against gathered rollouts. `rollouts` makes a cycle ten times as large.
A peak is a process's resident memory, above what it had before the model. Finished runs are kept, and not repeated.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import torch
from measuring import measure
from transformers import AutoModelForCausalLM

from trl_papo.cli.launch import CONFIGS, planned_launch
from trl_papo.demo.model import write_model
from trl_papo.jobs.dry_run import dry_run
from trl_papo.jobs.reinforce import plan_job
from trl_papo.jobs.running import train_and_save
from trl_papo.models.families.dream import DreamConfig
from trl_papo.models.families.llada import LLaDAConfig
from trl_papo.models.families.llada2 import LLaDA2MoeConfig
from trl_papo.models.families.sdar import SDARConfig

IDS = {"vocab_size": 32_000, "eos_token_id": 11, "pad_token_id": 11, "mask_token_id": 12}
QWEN = IDS | {"hidden_size": 1536, "intermediate_size": 4608, "num_attention_heads": 12, "num_key_value_heads": 4}
EXPERTS = {"num_experts": 32, "num_experts_per_tok": 4, "n_group": 4, "topk_group": 2, "moe_intermediate_size": 512}
MODELS = {  # each but the last has about a billion weights, stored in bfloat16
    "llada": lambda: LLaDAConfig(**IDS, d_model=1536, n_heads=12, n_layers=32, mlp_hidden_size=4608),
    "dream": lambda: DreamConfig(**QWEN, num_hidden_layers=36),
    "sdar": lambda: SDARConfig(**QWEN, num_hidden_layers=36, head_dim=128),
    "llada2": lambda: LLaDA2MoeConfig(**QWEN, **EXPERTS, num_hidden_layers=12),
    "small": lambda: LLaDAConfig(**IDS, d_model=256, n_heads=4, n_layers=16, mlp_hidden_size=768),
}
SHARED = {
    **{"use_cpu": True, "dtype": "bfloat16", "bf16": True, "use_peft": True, "lora_r": 16, "beta": 0.0},
    **{"per_device_train_batch_size": 4, "num_generations": 2, "num_iterations": 1, "max_steps": 1},
    **{"max_completion_length": 64, "block_length": 32, "diffusion_steps": 2, "activation_checkpointing": False},
    **{"validation_size": 0, "save_strategy": "no", "outcome_only_rewards": [], "disable_tqdm": True},
}
TWO, SPLIT = {"num_processes": 2, "per_device_train_batch_size": 2}, {"accelerate_config": "zero3"}
LEAN = {"activation_checkpointing": True, "per_device_train_batch_size": 1}
ESTIMATES = {
    "LLaDA": ("llada", {}),
    "LLaDA, dual cache": ("llada", LEAN | {"kv_cache": "dual", "steps_per_generation": 16, "algorithm": "wd1"}),
    "LLaDA, float32": ("llada", {"dtype": "float32", "bf16": False, "per_device_train_batch_size": 2}),
    "Dream, prefix cache, all weights": ("dream", {"kv_cache": "prefix", "use_peft": False, "beta": 0.04}),
    "SDAR": ("sdar", {"beta": 0.04}),
    "LLaDA2": ("llada2", {}),
    "Dream, DDP": ("dream", TWO | {"accelerate_config": "ddp"}),
    "SDAR, ZeRO-2": ("sdar", TWO | {"accelerate_config": "zero2", "lora_r": 128}),
    "LLaDA, ZeRO-3": ("llada", TWO | SPLIT),
    "LLaDA2, ZeRO-3, sharded": ("llada2", TWO | SPLIT | LEAN | {"ds3_gather_for_generation": False}),
}
FOUR = SPLIT | LEAN | {"num_processes": 4, "beta": 0.04, "save_strategy": "steps", "ds3_gather_for_generation": False}
FOUR |= {"max_completion_length": 8, "block_length": 8, "diffusion_steps": 4}
SHARDED = {  # four gathered copies in float32 would take 22 GB
    "sharded, float32": ("llada", FOUR | {"dtype": "float32", "bf16": False}),
    "sharded, bfloat16": ("llada", FOUR),
    "gathered, bfloat16": ("llada", FOUR | {"ds3_gather_for_generation": True}),
}
CACHED = {"kv_cache": "dual", "dtype": "float32", "bf16": False, "activation_checkpointing": True}
ROLLOUTS = {
    f"{4 * steps} rollouts, {size or 'all'} at once": (
        "small",
        CACHED | {"steps_per_generation": steps, "rollout_batch_size": size},
    )
    for size in (None, 16)
    for steps in (4, 40)
}


def varied(completion_ids, **_):
    return [sum(ids) % 101 / 101 for ids in completion_ids]


def model_folder(folder, name):
    """Write the model on first use. Its weights are cut from one pool of random numbers, which is quick."""
    if not (path := folder / name).exists():
        write_model(partial := folder / "partial", "0123456789", seed=0)
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(MODELS[name](), dtype=torch.bfloat16)
        largest = max(weight.numel() for weight in model.parameters())
        pool = torch.randn(largest + 1000, generator=torch.Generator().manual_seed(0)).mul_(0.02).bfloat16()
        for number, (key, weight) in enumerate(model.to_empty(device="cpu").state_dict().items()):
            weight.copy_(pool[number : number + weight.numel()].view_as(weight) + ("norm" in key or "ln_f" in key))
        model.save_pretrained(partial)
        partial.rename(path)
    return path


def settings_for(folder, model, own):
    (rows := folder / "rows.txt").write_text("".join(f"{row:064}\n" for row in range(100)))
    named = {"model_name_or_path": str(model_folder(folder, model)), "dataset_name": str(rows)}
    settings = SHARED | named | {"reward_funcs": [f"{__file__}:varied"], "output_dir": str(folder / "run")} | own
    return {name: value for name, value in settings.items() if settings["use_peft"] or name != "lora_r"}


def work(file):
    """Train as one process of a run, and write down its peaks."""
    import deepspeed  # noqa: F401  (its own memory is part of the idle size)

    settings, whole = json.loads(file.read_text())
    job, trainers = plan_job(settings), []

    def tensors():
        return [*trainers[0].model.parameters(), *trainers[0].model.buffers()]

    def load():
        trainers.append(job.trainer())
        for weight in () if whole else tensors():  # as on a GPU, none stays mapped from its file
            weight.data = weight.data.clone() if weight.numel() else weight.data

    def resident():
        """Only a whole run counts the pages of mapped files, which are on the host where there is a GPU."""
        _, every, mapped = map(int, Path("/proc/self/statm").read_text().split()[:3])
        return (every if whole else every - mapped) * os.sysconf("SC_PAGE_SIZE")

    idle, loading = resident(), measure(None, load)
    loaded, training = (
        resident() - idle,
        measure(None, lambda: train_and_save(trainers[0]) if whole else trainers[0].train()),
    )
    log = trainers[0].state.log_history
    times = {phase: sum(line.get(f"time/{phase}", 0) for line in log) for phase in ("rollout", "update")}
    found = {"loading": loading.peak * 2**20, "training": loaded + training.peak * 2**20, **times}
    file.with_suffix(f".{job.args.process_index}").write_text(json.dumps(found))
    if torch.distributed.is_initialized():  # or gloo's threads may abort a process as it ends
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()


def measured(folder, name, settings, whole):
    """Give the largest figures of a run's processes. With `whole`, it loads and saves as a user's run does."""
    file, count = folder / f"{'_'.join(name.replace(',', '').split())}.json", settings.get("num_processes", 1)
    results = [file.with_suffix(f".{rank}") for rank in range(count)]
    if not all(map(Path.exists, results)):
        file.write_text(json.dumps([settings | {"logging_steps": 1}, whole]))
        launch = []
        if "accelerate_config" in settings:
            launch = ["-m", "accelerate.commands.launch", "--config_file", CONFIGS[settings["accelerate_config"]]]
            launch += ["--num_processes", count, "--main_process_port", 0]
        # glibc then gives freed tensors back, so that resident memory follows the tensors, as a GPU's count does.
        environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536", "HF_HUB_OFFLINE": "1"}
        with file.with_suffix(".log").open("w") as log:
            command = [sys.executable, *map(str, launch), __file__, "work", "--output_dir", str(file)]
            subprocess.run(command, env=environment, stdout=log, stderr=log, check=True)
    each = [json.loads(result.read_text()) for result in results]
    return {key: max(one[key] for one in each) for key in each[0]}


def main():
    parts = {"estimates": ESTIMATES, "sharded": SHARDED, "rollouts": ROLLOUTS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=[*parts, "work"])
    parser.add_argument("--only", nargs="+", help="names of cases")
    parser.add_argument("--output_dir", type=Path, default=Path("runs/peaks"))
    args = parser.parse_args()
    if args.part == "work":
        return work(args.output_dir)
    (folder := args.output_dir.resolve()).mkdir(parents=True, exist_ok=True)
    columns = "case | estimate, GB | peak in training | estimate / peak | peak in loading | rollouts, s | updates, s"
    print(f"| {columns} |\n{'|---' * 7}|")
    for name, (model, own) in parts[args.part].items():
        if name in (args.only or [name]):
            settings = settings_for(folder, model, own)
            estimate = dry_run(settings, planned_launch(settings)).cost.gpu_bytes
            found = measured(folder, name, settings, whole=args.part == "sharded")
            sizes = f"{estimate / 1e9:.2f} | {found['training'] / 1e9:.2f} | {estimate / found['training']:.2f}"
            rest = f"{found['loading'] / 1e9:.2f} | {found['rollout']:.1f} | {found['update']:.1f}"
            print(f"| {name} | {sizes} | {rest} |", flush=True)


if __name__ == "__main__":
    main()
