"""Runs a command from the docs in the working folder, with tiny models and data in place of the real ones."""

import argparse
import importlib
import json
import re
import shlex
import shutil
import sys
from contextlib import ExitStack
from functools import partialmethod
from pathlib import Path
from unittest.mock import patch

from accelerate import PartialState
from transformers import Qwen3Config, Qwen3ForCausalLM
from trl.chat_template_utils import qwen3_chat_template

from tests.distributed import launching
from tests.evaluation.support import flags
from tests.rows import rows_of, write_rows
from tests.shared import CHECKPOINTS, ROOT
from tests.tiny import write_causal, write_checkpoint
from trl_papo.cli.main import main
from trl_papo.cli.parsing import parse_settings
from trl_papo.models import load_tokenizer


def write_thinker(path):
    """A tiny causal Qwen3, under Qwen3's own chat template."""
    tokenizer = load_tokenizer(str(CHECKPOINTS / "a2d-qwen3-mdlm"))
    tokenizer.chat_template = qwen3_chat_template
    tokenizer.save_pretrained(path)
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "head_dim": 8}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
    config = Qwen3Config(vocab_size=len(tokenizer), eos_token_id=tokenizer.eos_token_id, **sizes, **heads)
    Qwen3ForCausalLM(config).save_pretrained(path)


# Each is written to a folder that has its hub id as its path.
MODELS = {
    "GSAI-ML/LLaDA-8B-Instruct": lambda path: shutil.copytree(CHECKPOINTS / "llada", path),
    "GSAI-ML/LLaDA-1.5": lambda path: shutil.copytree(CHECKPOINTS / "llada", path),
    "JetLM/SDAR-8B-Chat": lambda path: shutil.copytree(CHECKPOINTS / "sdar", path),
    "google/diffusiongemma-26B-A4B-it": lambda path: shutil.copytree(CHECKPOINTS / "diffusion-gemma", path),
    "HuggingFaceTB/SmolLM2-135M-Instruct": lambda path: write_causal(write_checkpoint("dream", path)),
    "Qwen/Qwen3-0.6B": write_thinker,
    "answerdotai/ModernBERT-base": lambda path: write_checkpoint("modernbert", path),
    "distilbert/distilbert-base-uncased": lambda path: write_checkpoint("bert", path),
}
# The reader's own files.
FILES = {
    "mine.py": "def reward(completions, **_):\n    return [len(str(each)) for each in completions]\n",
    "mine.csv": "prompt\n" + "".join(f"say {n}\n" for n in range(4)),
    "test.csv": "prompt\nsay a\nsay b\n",
    "question.txt": "What is 1 and 2?\n",
    "completions.jsonl": json.dumps({"question": "1 and 2", "answer": "#### 3", "completion": "3"}) + "\n",
}
_STEPS = {"max_steps": 2, "save_steps": 1, "gradient_accumulation_steps": 1}
# These hold unless the command itself has the flag.
SIZES = {
    "train": _STEPS
    | {"max_completion_length": 8, "num_iterations": 2, "num_generations": 2, "per_device_train_batch_size": 2}
    | {"steps_per_generation": 1, "eval_steps": 2, "validation_size": 2},
    "sft": _STEPS,
    "eval": {"lengths": 8, "limit": 2},
    "generate": {"max_completion_length": 8},
}
SIZES["sweep"] = SIZES["train"]
# These lower a larger value, whoever gives it.
LIMITS = {"max_steps": 2, "lora_r": 2, "diffusion_steps": 8, "process_reward_start_step": 2, "num_processes": 2}


class _Parsed(BaseException):
    """Carries a command's settings out of it, before it does any work."""


def _stopping_after(parse):
    def parse_and_stop(*args, **kwargs):
        result = parse(*args, **kwargs)
        raise _Parsed(result if isinstance(result, dict) else vars(result))

    return parse_and_stop


def words_of(line):
    """The command's arguments, without the shell's redirections."""
    return shlex.split(re.sub(r" [<>] \S+", "", line))


def settings_of(line):
    """What the command's own parser makes of its flags and configs."""
    command, *words = words_of(line)
    module = importlib.import_module(f"trl_papo.cli.{command}")
    with ExitStack() as stack:
        stack.enter_context(patch.object(sys, "argv", []))
        stack.enter_context(patch.object(module, "parse_settings", _stopping_after(parse_settings), create=True))
        for name in ("parse_args", "parse_intermixed_args"):
            parse = _stopping_after(getattr(argparse.ArgumentParser, name))
            stack.enter_context(patch.object(argparse.ArgumentParser, name, parse))
        try:
            module.main(words)
        except _Parsed as parsed:
            return parsed.args[0]
    raise AssertionError(f"`{command}` parsed nothing")


def write_readers_files():
    for name in ("tutorial", "thinking"):
        shutil.copytree(ROOT / "examples" / name, f"examples/{name}")
    for name, text in FILES.items():
        Path(name).write_text(text)


def _rows(task):
    if task == "gsm8k":  # the smollm2 recipes train from row 400 on
        return [{"question": f"{n} and 1", "answer": f"add\n#### {n + 1}"} for n in range(408)]
    if task == "kodcode":  # enough for the default validation slice to have rows
        return [rows_of(task)[0] | {"question": f"add {n}"} for n in range(24)]
    return rows_of(task)


def _data(task, folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    first, *others = _rows(task)
    write_rows(Path(folder, "test.jsonl"), [first])
    write_rows(Path(folder, "train.jsonl"), others)
    return folder


def _harness_tasks(names):
    data = {"data_files": {"test": write_rows(Path("choices.jsonl").absolute(), [{"q": "a", "choices": ["b", "c"]}])}}
    task = {"dataset_path": "json", "dataset_kwargs": data | {"cache_dir": "cache"}, "test_split": "test"}
    task |= {"output_type": "multiple_choice", "doc_to_text": "q", "doc_to_choice": "choices", "doc_to_target": 0}
    Path("tasks").mkdir()
    for name in names:
        Path(f"tasks/{name}.yaml").write_text(json.dumps(task | {"task": name}))
    return "tasks"


def shrunk(line):
    """The command's arguments at tiny sizes. Writes the models and the data that they name."""
    words, settings = words_of(line), settings_of(line)
    command, model = words[0], settings.get("model_name_or_path")
    if model and not Path(model).exists():
        MODELS[model](model)
    more = {name: value for name, value in SIZES.get(command, {}).items() if f"--{name}" not in words}
    single = {name: value for name, value in settings.items() if isinstance(value, int)}  # eval takes lists of steps
    more |= {name: limit for name, limit in LIMITS.items() if single.get(name, 0) > limit}
    if settings.get("lengths"):
        more["lengths"] = 8
    if settings.get("dataset_name") == "simplescaling/s1K":
        _data("s1k", "simplescaling/s1K")
    elif command != "score" and settings.get("task") not in (None, "sorting") and not settings.get("dataset_name"):
        more["dataset_name"] = _data(settings["task"], f"data/{settings['task']}")
    if settings.get("task") in ("humaneval", "mbpp"):  # these choose a checkpoint on KodCode's rows
        _data("kodcode", "KodCode/KodCode-Light-RL-10K")
    if command == "lm_eval":
        more |= {"include_path": _harness_tasks(words[words.index("--tasks") + 1].split(",")), "device": "cpu"}
    return [re.sub(r"checkpoint-\d+-(\w+)-\d+", r"checkpoint-2-\1-8", word) for word in words] + flags(**more)


def run(line):
    """Fails unless the command succeeds."""
    words = shrunk(line)
    if "--num_processes" in words:  # the launcher takes over its process
        script = "import os, runpy, sys; os.chdir(sys.argv.pop(1)); runpy.run_module('trl_papo', run_name='__main__')"
        status, output = launching.run("-c", script, Path.cwd(), *words)
        assert status == 0, output
        print(output)
        return
    with ExitStack() as stack:
        stack.callback(PartialState._reset_state)
        stack.enter_context(patch.object(sys, "argv", []))
        if source := re.search(r" < (\S+)", line):
            stack.enter_context(patch.object(sys, "stdin", stack.enter_context(Path(source[1]).open())))
        if words[0] == "lm_eval":  # leaves out the harness's own tasks, whose data is on the hub
            from lm_eval.tasks import TaskManager

            init = partialmethod(TaskManager.__init__, include_defaults=False)
            stack.enter_context(patch.object(TaskManager, "__init__", init))
        assert main(words) == 0, line
