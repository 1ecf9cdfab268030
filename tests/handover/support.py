"""Bases with the files that published models have, and adapters and merges of them."""

import json
import shutil
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file

from tests.evaluation.support import run
from tests.models.handed_over import disturbed, logits
from tests.shared import CHECKPOINTS
from trl_papo import load_model
from trl_papo.handover.base import named_code
from trl_papo.models.adapters import new_adapter_config, save_settings_too

WEIGHTS = ("model.safetensors", "expected.safetensors", "expected.json", "vqvae")


def read(file):
    return json.loads(Path(file).read_bytes())


def edit(file, **changes):
    Path(file).write_text(json.dumps(read(file) | changes))


def published(name, folder="."):
    """A copy of a tiny checkpoint, with a licence, code that must never run, and a slow tokenizer's files."""
    base = Path(shutil.copytree(CHECKPOINTS / name, Path(folder, name))).absolute()
    for code in {*named_code(read(base / "config.json")), "helpers.py"}:
        (base / code).write_text("raise SystemExit('never run')\n")
    (base / "LICENSE").write_text("Use it well.\n")
    (base / "vocab.json").write_text(json.dumps(read(base / "tokenizer.json")["model"]["vocab"]))
    (base / "merges.txt").write_text("#version: 0.2\n")
    return base


def changed_files(base, folder):
    """The base's files, but for its weights, that the folder lacks or has otherwise."""
    files = (file for file in Path(base).iterdir() if file.name not in WEIGHTS)
    copies = {file: Path(folder, file.name) for file in files}
    return {file.name for file, copy in copies.items() if not copy.exists() or copy.read_bytes() != file.read_bytes()}


def changed_keys(base, folder, name="config.json"):
    before, after = read(Path(base, name)), read(Path(folder, name))
    return {key: after.get(key, "absent") for key in before | after if before.get(key, ...) != after.get(key, ...)}


def adapter_of(base, config=None, folder="adapter"):
    model = load_model(base)
    model = get_peft_model(model, new_adapter_config(model, config or LoraConfig(r=2)))
    save_settings_too(disturbed(model)).save_pretrained(folder)
    return Path(folder)


def merged(model, folder="merged", **settings):
    assert run("merge", model_name_or_path=model, output_dir=folder, **settings) == 0
    return Path(folder)


def weights_in(folder):
    return {name: each for file in Path(folder).glob("model*.safetensors") for name, each in load_file(file).items()}


def assert_same_logits(first, second):
    torch.testing.assert_close(logits(load_model(first)), logits(load_model(second)), atol=1e-4, rtol=0)
