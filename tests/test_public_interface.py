"""What a release promises. A name may be added to public_interface.json, and never removed from it."""

import inspect
import json
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from transformers import TrainingArguments
from trl import GRPOConfig, ModelConfig

import trl_papo
from trl_papo.cli import sft, train
from trl_papo.cli.main import COMMANDS, main
from trl_papo.cli.parsing.options import options_of

PINNED = Path(__file__).with_name("public_interface.json")


def own_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help_all" if command in ("train", "sft", "eval", "sweep") else "--help"])
    text = capsys.readouterr().out
    assert f"trl-papo {command} " in text.partition("example")[2]
    flags = set(re.findall(r"^  (?:-h, )?--(\w+)", text, flags=re.M))
    flags |= set(options_of(sft.SETTINGS) if command == "sft" else ())  # it takes some that it does not list
    flags -= set(options_of(train.SETTINGS) if command == "sweep" else ())  # those are pinned as `train`'s
    theirs = {"train": (GRPOConfig, ModelConfig), "sft": (TrainingArguments, ModelConfig)}.get(command, ())
    inherited = {item.name for cls in theirs for item in fields(cls)}
    return sorted(flags - inherited - {f"no_{name}" for name in inherited} - {"help"})


def current(capsys):
    inherited = {item.name for item in fields(GRPOConfig)}
    return {
        "exports": trl_papo.__all__,
        "signatures": {
            name: list(inspect.signature(getattr(trl_papo, name)).parameters) for name in ("generate", "load_model")
        },
        "DiffusionRolloutMixin": [name for name in dir(trl_papo.DiffusionRolloutMixin) if name[0] != "_"],
        "SamplingConfig": {item.name: item.default for item in fields(trl_papo.SamplingConfig)},
        "PAPOConfig": {item.name: item.default for item in fields(trl_papo.PAPOConfig) if item.name not in inherited},
        "commands": {command: own_flags(command, capsys) for command in COMMANDS},
    }


def test_names_fields_defaults_commands_and_flags_are_the_pinned_ones(capsys):
    assert current(capsys) == json.loads(PINNED.read_text())


def test_the_package_alone_imports_no_torch_and_any_public_name_registers_the_families(llada):
    code = (
        "import sys, trl_papo, trl_papo.tasks; assert 'torch' not in sys.modules\n"
        "from trl_papo import SamplingConfig\n"
        "from transformers import AutoModel\n"
        "print(type(AutoModel.from_pretrained(sys.argv[1], trust_remote_code=True)).__module__)"
    )
    result = subprocess.run(
        [sys.executable, "-c", code, llada], capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    assert result.stdout.strip() == "trl_papo.models.families.llada", result.stderr
