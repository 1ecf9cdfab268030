"""Writes the fixtures in `v1/`. It must run on the code of release 138ba78, so it uses only what that release has:

mkdir RELEASE && git archive 138ba78 | tar x -C RELEASE
PYTHONPATH=RELEASE python tests/release/write.py tests/release/v1
"""

import importlib
import inspect
import json
import os
import shutil
import sys
import tempfile
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path

import torch
from peft import LoraConfig
from transformers import AutoModelForCausalLM

from tests.tiny import logged, make_trainer, write_checkpoint
from trl_papo.cli.main import main

FOLDER_MARK = "@FOLDER@"  # stands for the absolute path that a command has stored
SGD = {"optim": "sgd", "learning_rate": 0.05, "beta": 0.1, "max_steps": 4, "per_device_train_batch_size": 8}
VARIANTS = {
    "per_group lookahead": {"step_sampling": "per_group", "lookahead_steps": 2, "process_reward_start_step": 1},
    "dual cache threshold": {"kv_cache": "dual", "confidence_threshold": 0.1},
    "guidance padding": {"cfg_scale": 0.5, "include_padding_tokens": True, "pad_to_multiple_of": 8},
    "dapo accumulated": {"loss_type": "dapo", "gradient_accumulation_steps": 2, "mask_truncated_completions": True},
    "synced reference": {"sync_ref_model": True, "ref_model_sync_steps": 1},
    "lora": {"lora": True},
    "baseline with process rewards": {"algorithm": "unigrpo", "process_reward_weight": 0.5},
}
SEEDED = {
    **{
        f"{family} {algorithm}": (family, {"algorithm": algorithm})
        for family in ("llada", "sdar", "dream", "bert")
        for algorithm in ("papo", "diffu_grpo", "unigrpo", "sapo")
    },
    **{f"{family} {name}": (family, settings) for family in ("llada", "sdar") for name, settings in VARIANTS.items()},
}
SFT = (
    "sft --model_name_or_path base --dataset_name pairs.jsonl --output_dir sft --use_peft --lora_r 2 --max_steps 2 "
    "--optim sgd --learning_rate 0.05 --per_device_train_batch_size 2 --logging_steps 1 --save_steps 1"
)
EVAL = (
    "eval --model_name_or_path run --task gsm8k --dataset_name test.jsonl --validation_dataset_name validation.jsonl "
    "--prompt_template {question} --lengths 8"
)
PACKAGES = ("", ".tasks", ".algorithms", ".models", ".sampling", ".report")
PATHS = ("errors.PapoError", "config.PAPOConfig", "training.sft.MaskedSFTConfig")


def seeded_log(model, folder, lora=False, **settings):
    trainer = make_trainer(model, folder, peft_config=LoraConfig(r=2) if lora else None, **SGD, **settings)
    trainer.train()
    return {key: logged(trainer, key) for key in ("loss", "grad_norm", "kl", "reward", "process_reward")}


def adapter_trainer(output_dir, **settings):
    """LoRA on SDAR at a block length that is not the model's own. A cycle is two updates."""
    model, lora = AutoModelForCausalLM.from_pretrained("base"), LoraConfig(r=2)
    settings = {"block_length": 2, "max_steps": 2, "save_strategy": "steps", "save_steps": 1, "beta": 0.1, **settings}
    return make_trainer(model, output_dir, peft_config=lora, **settings)


def shape_of(value):
    """A function's parameters, or a class's public members, as far as this package declares them."""
    if inspect.isfunction(value):
        return [[p.name, p.kind.name, p.default is p.empty] for p in inspect.signature(value).parameters.values()]
    if not inspect.isclass(value):
        return None
    own = [vars(cls) for cls in reversed(value.__mro__) if cls.__module__.startswith("trl_papo")]
    names = {name for members in own for name in (*members, *members.get("__annotations__", ())) if name[0] != "_"}
    members = {name: shape_of(getattr(value, name, None)) for name in sorted(names)}
    if is_dataclass(value):
        given = (item for item in fields(value) if item.name in names)
        members["()"] = [[f.name, str(f.kw_only), f.default is f.default_factory is MISSING] for f in given]
    return members


def released_names():
    modules = {f"trl_papo{name}": importlib.import_module(f"trl_papo{name}") for name in PACKAGES}
    paths = [f"{name}.{member}" for name, module in modules.items() for member in module.__all__]
    return {path: shape_of(imported(path)) for path in (*paths, *(f"trl_papo.{path}" for path in PATHS))}


def imported(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def write_stored():
    write_checkpoint("sdar", "base")
    trainer = adapter_trainer("run")
    trainer.train()
    trainer.save_model()
    trainer.save_state()
    sums = [{"question": f"{n} and 2", "answer": f"#### {n + 2}"} for n in range(4)]
    pairs = [{"prompt": f"say {n}", "completion": f"it is {n}"} for n in range(4)]
    for name, rows in {"test": sums[:2], "validation": sums[2:], "pairs": pairs}.items():
        Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    assert main(SFT.split()) == main(EVAL.split()) == 0
    for path in Path().rglob("*.json"):
        path.write_text(path.read_text().replace(os.getcwd(), FOLDER_MARK))


if __name__ == "__main__":
    torch.set_num_threads(1)
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch:
        models = {family: str(write_checkpoint(family, f"{scratch}/{family}")) for family, _ in SEEDED.values()}
        logs = {
            name: seeded_log(models[family], f"{scratch}/{name}", **settings)
            for name, (family, settings) in SEEDED.items()
        }
        os.mkdir(f"{scratch}/stored")
        os.chdir(f"{scratch}/stored")
        write_stored()
        shutil.copytree(".", target / "stored", ignore=shutil.ignore_patterns("README.md"))
    for name, content in (("losses", logs), ("names", released_names())):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (target / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
