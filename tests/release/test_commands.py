"""Every command that the README and the docs show, today or in a release, still works."""

import json
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.release.shown import commands_in, shown_by_releases, shown_today
from tests.release.stand_ins import run, settings_of, words_of, write_readers_files
from tests.shared import ROOT
from trl_papo import load_model

PAPERS_TASKS = ("gsm8k", "math500", "countdown", "sudoku")
PLACEHOLDERS = {"RUN": "runs/gsm8k", "FILE": "completions.jsonl", "TASK": "gsm8k"}
# The pages name these runs, and leave it to the reader to make them.
UNSHOWN = [
    "sft --config sft_s1k --output_dir runs/sft --save_strategy no",  # no checkpoints for `eval` to choose among
    "train --config gsm8k --output_dir runs/papo",
    "train --config gsm8k --algorithm diffu_grpo --output_dir runs/diffu_grpo",
]


def filled_in(lines):
    each_task = (line.replace("$TASK", task) for line in lines for task in PAPERS_TASKS)
    return list(dict.fromkeys(" ".join(PLACEHOLDERS.get(word, word) for word in line.split()) for line in each_task))


SHOWN = filled_in(shown_today() + shown_by_releases())
# `make test` runs the README's commands but its sweep, and the shortest use of each other command but the harness.
QUICK = [line for line in filled_in(commands_in((ROOT / "README.md").read_text())) if "runs/which" not in line] + [
    min((line for line in SHOWN if line.startswith(f"{command} ")), key=len)
    for command in ("convert", "sft", "merge", "generate", "score")
]


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_readers_files()


def skip_if_it_cannot_run_here(line):
    if line.startswith("lm_eval") and not find_spec("lm_eval"):
        pytest.skip("lm-evaluation-harness is not installed")
    if "kodcode" in line and not shutil.which("bwrap"):
        pytest.skip("bubblewrap is not installed")


def run_configs(line):
    """The configs that the command takes from earlier runs."""
    return [Path(word) for word in words_of(line) if re.fullmatch(r"runs/.+\.yaml", word)]


def earlier_runs(line):
    """The paths under runs/ that the command reads."""
    settings = {} if run_configs(line) else settings_of(line)
    text = f"{re.sub(r'--output(_dir)? [^ ]+', '', line)} {settings.get('model_name_or_path')}"
    return re.findall(r"(?<![\w/])runs/\S+", text)


def prepare_for(line):
    """Runs the shortest command that writes each folder which this one reads."""
    for path in earlier_runs(line):
        if not Path(path).exists():
            earlier = next(other for other in sorted(SHOWN + UNSHOWN, key=len) if writes(other, path))
            prepare_for(earlier)
            run(earlier)


def writes(line, path):
    if (
        run_configs(line)
        or "--dry_run" in line
        or "--trial_run" in line
        or not line.startswith(("train", "sft", "convert", "merge", "eval", "sweep"))
    ):
        return False
    settings = settings_of(line)
    if line.startswith("eval") != path.endswith(".jsonl"):
        return False
    folder = settings.get("output_dir") or f"{settings['model_name_or_path']}/eval"
    return Path(path).is_relative_to(folder)


def test_commands_are_found_in_blocks_and_in_text():
    page = "Run `trl-papo eval` or `trl-papo report RUN`.\n```bash\n$ trl-papo train \\\n  --dry_run  # checks\n```"
    assert commands_in(page) == ["train --dry_run", "report RUN"]


def test_every_shown_command_parses():
    for line in SHOWN:
        for config in run_configs(line):
            config.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / "examples" / "gsm8k.yaml", config)
        if find_spec("lm_eval") or not line.startswith("lm_eval"):
            assert settings_of(line), line


@pytest.mark.parametrize(
    "line", [pytest.param(line, marks=() if line in QUICK else pytest.mark.journey) for line in SHOWN]
)
def test_a_shown_command_runs_and_leaves_its_result(line, capsys):
    skip_if_it_cannot_run_here(line)
    prepare_for(line)
    capsys.readouterr()
    run(line)
    command, settings = words_of(line)[0], settings_of(line)
    printed = capsys.readouterr().out
    if command in ("train", "sft", "convert", "merge") and not settings.keys() & {"dry_run", "trial_run"}:
        assert load_model(settings["output_dir"]).num_parameters() > 0
    elif command == "eval":
        assert json.loads(Path(printed.rpartition("Saved in ")[2].strip()).read_text())["results"]
    elif command == "report":
        assert ("<html" if settings["output"].suffix == ".html" else "seeds") in settings["output"].read_text()
    else:
        assert printed
