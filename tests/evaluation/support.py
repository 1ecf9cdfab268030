"""Small data files, models with a known answer, and the commands run in this process."""

import json

import pytest
import torch
from peft import LoraConfig, get_peft_model

from trl_papo import load_model
from trl_papo.cli.main import main
from trl_papo.models import load_tokenizer
from trl_papo.models.adapters import new_adapter_config, save_settings_too
from trl_papo.models.checkpoints.loading import Checkpoint


def run(command, **settings):
    """The command's exit status."""
    return main([command, *flags(**settings)])


def flags(**settings):
    listed = {name: value if isinstance(value, list) else [value] for name, value in settings.items()}
    return [word for name, values in listed.items() for word in (f"--{name}", *map(str, values))]


def write_questions(path, answers, word="q"):
    rows = [{"question": f"{word} {'x' * (i % 4)}{i}", "answer": str(answer)} for i, answer in enumerate(answers)]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def write_digit_model(bert, digit, folder):
    """A model that fills every position with one digit."""
    model = load_model(bert)
    with torch.no_grad():
        model.get_output_embeddings().bias[digit] = 100
    model.save_pretrained(folder)
    load_tokenizer(bert).save_pretrained(folder)
    return folder


def write_adapter(base, folder, seed=0, block_length=None):
    torch.manual_seed(seed)
    model = load_model(base)
    if block_length is not None:
        model.config.block_length = block_length
    config = new_adapter_config(model, LoraConfig(r=4, lora_alpha=8, init_lora_weights=False))
    save_settings_too(get_peft_model(model, config)).save_pretrained(folder)
    return folder


def forbid_loading(monkeypatch):
    monkeypatch.setattr(Checkpoint, "load", lambda *_, **__: pytest.fail("the weights were loaded"))
