"""Every command on the pages that give a whole job runs, in the page's order, shrunk to a tiny checkpoint."""

import itertools
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.rows import rows_of, write_rows
from tests.shared import ROOT
from tests.tiny import write_causal, write_checkpoint
from trl_papo.cli.main import main

SECTIONS = dict(part.split("\n", 1) for part in (ROOT / "docs" / "reproduction.md").read_text().split("\n## ")[1:])
SHRUNK = {
    "train": "--max_steps 1 --num_iterations 2 --max_completion_length 8 --per_device_train_batch_size 2 "
    "--num_generations 2 --gradient_accumulation_steps 1 --eval_strategy no --lora_r 2",
    "sft": "--max_steps 1",
    "eval": "--lengths 8 --limit 2",
}


def value(words, flag):
    return words[words.index(flag) + 1] if flag in words else None


@pytest.mark.parametrize("title", [title for title, text in SECTIONS.items() if "trl-papo " in text])
def test_the_commands_of_a_section_run(title, checkpoints, tmp_path, monkeypatch):
    if "kodcode" in SECTIONS[title] and not shutil.which("bwrap"):
        pytest.skip("bubblewrap is not installed")
    monkeypatch.chdir(tmp_path)
    tasks = itertools.cycle(["gsm8k", "math500", "countdown", "sudoku"])
    task = next(tasks)
    for line in re.findall(r"trl-papo ((?:train|sft|eval|merge) [^`\n]+)", SECTIONS[title]):
        task = next(tasks) if line.startswith("train") else task
        line = line.replace("$TASK", task).replace("--process_reward_start_step 32", "--process_reward_start_step 2")
        command, *words = shlex.split(line)
        recipe, model = value(words, "--config") or "", value(words, "--model_name_or_path")
        if not (model or "").startswith("runs/"):
            words += ["--model_name_or_path", checkpoints["sdar" if "sdar" in line.lower() else "llada"]]
        if command != "merge":
            name = "s1k" if command == "sft" else value(words, "--task") or recipe.split("_")[0]
            words += ["--dataset_name", write_rows(Path(f"{name}.jsonl"), rows_of(name)), *SHRUNK[command].split()]
        if command == "eval" and not value(words, "--output_dir"):
            words += ["--output_dir", f"runs/eval{len(list(Path('runs').glob('eval*')))}"]
        assert main([command, *words]) == 0, line
        written = Path(value(words, "--output_dir") or f"runs/{recipe}")
        assert list(written.glob("results.json" if command == "eval" else "*.safetensors")), line


def test_the_commands_for_a_real_model_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_causal(write_checkpoint("dream", "causal"))
    data = ["--dataset_name", write_rows(Path("rows.jsonl"), [{"question": "a", "answer": "b\n#### 1"}] * 402)]
    more = {
        "convert": ["--model_name_or_path", "causal"],
        "sft": [*data, *SHRUNK["sft"].split()],
        "train": [*data, *SHRUNK["train"].split(), "--steps_per_generation", "1"],
        "eval": [*data, *SHRUNK["eval"].split()],
        "score": [],
    }
    page = (ROOT / "docs" / "real-model.md").read_text().replace("\\\n", "").replace("-96.", "-8.")
    for line in re.findall(r"^trl-papo (.+)", re.sub(r"checkpoint-\d+", "checkpoint-1", page), flags=re.M):
        command, *words = shlex.split(line)
        assert main([command, *words, *more[command]]) == 0, line
    assert "total reward" in capsys.readouterr().out
