"""Writes the fixtures in `v2/`. It must run on the code of release 425b67a, so it uses only what that release has:

mkdir RELEASE && git archive 425b67a | tar x -C RELEASE
PYTHONPATH=RELEASE python tests/release/write_v2.py tests/release/v2
"""

import io
import json
import os
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import torch
from safetensors.torch import save_file
from transformers import AutoConfig, AutoModelForCausalLM

from tests.release.write import FOLDER_MARK, released_names
from tests.rows import write_rows
from tests.shared import ROOT
from tests.test_public_interface import current
from tests.tiny import MASK, write_causal, write_checkpoint
from trl_papo import load_model
from trl_papo.cli.launch import CONFIGS
from trl_papo.cli.main import main

IDS = torch.tensor([[5, 9, 2, 11, 7, MASK, MASK, 1]])
MODELS = ("converted", "adapter", "adapter/checkpoint-2", "experts", "experts/checkpoint-2")
CONVERT = "convert --model_name_or_path causal --block_length 4 --output_dir converted"
# A cycle is three updates, so a run that resumes from checkpoint-2 ends one cycle and rolls out another.
# The large epsilon keeps Adam from magnifying the rounding of another processor.
_TRAIN = (
    "train --dataset_name train.jsonl --prompt_template {question} --reward_funcs reward.py:digits --validation_size 2 "
    "--max_steps 4 --num_iterations 3 --save_steps 2 --logging_steps 1 --max_completion_length 8 --beta 0.1 "
    "--num_generations 4 --per_device_train_batch_size 4 --learning_rate 1e-2 --adam_epsilon 1e-3 --bf16 false"
)
TRAIN = {
    "adapter": f"{_TRAIN} --model_name_or_path converted --output_dir adapter --task gsm8k --use_peft --lora_r 2",
    "experts": f"{_TRAIN} --model_name_or_path base --output_dir experts",
}
EVAL = {
    "adapter": "eval --model_name_or_path adapter --dataset_name test.jsonl --validation_dataset_name validation.jsonl "
    "--lengths 8 --with_start",
    "experts": "eval --model_name_or_path experts --with_start",
}
REWARD = """def digits(completions, **_):
    texts = [each if isinstance(each, str) else each[0]["content"] for each in completions]
    return [sum(map(str.isdigit, text)) / max(1, len(text)) for text in texts]
"""


def shrink(folder, **sizes):
    """Replaces the model in the folder by a narrower one, to keep the stored files small."""
    config = AutoConfig.from_pretrained(folder, hidden_size=16, intermediate_size=16, head_dim=4, **sizes)
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)


def write_stored():
    shrink(write_causal(write_checkpoint("dream", "causal")))
    shrink(write_checkpoint("llada2", "base"), num_experts=4, moe_intermediate_size=8)
    sums = [{"question": f"{n} and 2", "answer": f"#### {n + 2}"} for n in range(12)]
    for name, rows in {"test": sums[:2], "validation": sums[2:4], "train": sums[4:]}.items():
        write_rows(Path(f"{name}.jsonl"), rows)
    Path("reward.py").write_text(REWARD)
    for command in (CONVERT, *TRAIN.values()):
        assert main(command.split()) == 0
    for path in Path().rglob("adapter_config.json"):  # `eval` digests this file, so it can hold no folder mark
        path.write_text(path.read_text().replace(f"{os.getcwd()}/", ""))
    for command in EVAL.values():
        assert main(command.split()) == 0
    save_file({name: load_model(name)(IDS).logits.detach() for name in MODELS}, "logits.safetensors")
    for path in (*Path().rglob("*.json"), *Path().rglob("*.yaml")):
        path.write_text(path.read_text().replace(os.getcwd(), FOLDER_MARK))


def interface():
    def readouterr():
        text = printed.getvalue()
        printed.seek(0)
        printed.truncate()
        return SimpleNamespace(out=text)

    with redirect_stdout(io.StringIO()) as printed:
        pinned = current(SimpleNamespace(readouterr=readouterr))
    recipes = [*(ROOT / "examples").glob("*.yaml"), *(ROOT / "examples" / "methods").glob("*.yaml")]
    return pinned | {"recipes": sorted(path.stem for path in recipes), "accelerate_configs": list(CONFIGS)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_stored()
        shutil.copytree(".", target / "stored", ignore=shutil.ignore_patterns("README.md", "__pycache__"))
    for name, content in (("interface", interface()), ("names", released_names())):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (target / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
