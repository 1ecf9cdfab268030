"""The tutorial's commands, as written, on the pretrained model that it names."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.pretrained import download
from tests.shared import ROOT
from trl_papo.cli.main import main

PAGE = (ROOT / "docs" / "tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, flags=re.DOTALL)


def test_the_page_shows_the_files_as_they_are():
    for language, name in {"csv": "words.csv", "python": "reward.py", "yaml": "config.yaml"}.items():
        assert (ROOT / "examples" / "tutorial" / name).read_text().startswith(blocks(language)[0])


@pytest.fixture
def lines(tmp_path, monkeypatch):
    """The page's commands, in a folder that has its files."""
    download("distilbert/distilbert-base-uncased", "AutoModelForMaskedLM")
    shutil.copytree(ROOT / "examples" / "tutorial", tmp_path / "examples" / "tutorial")
    monkeypatch.chdir(tmp_path)
    return "".join(blocks("bash")).replace("\\\n", "").splitlines()


def run(lines):
    for line in lines:
        program, *words = shlex.split(line)
        assert (program, main(words)) == ("trl-papo", 0), line


@pytest.mark.journey
def test_the_comparison_ends_with_the_table_that_the_page_shows(lines, capsys):
    run(line for line in lines if "runs/methods" in line)
    heading, _, *rows = (line.split(" | ") for line in Path("table.md").read_text().splitlines() if line[:1] == "|")
    assert " | ".join(heading) in PAGE and [row[:2] for row in rows] == [["| diffu_grpo", "3"], ["| papo", "3"]]
    blind = heading.index("validation reward prompt-blind")
    assert all(float(row[2].split()[0]) > float(row[blind]) == 0.35 for row in rows)
    assert "warning" not in capsys.readouterr().err


def test_the_commands_run_and_the_model_learns(lines, capsys):
    run(line for line in lines if "runs/methods" not in line)
    results = json.loads(Path("runs/words/eval/rewards/results.json").read_text())["results"]
    before, after = (result["reward"] for result in results)
    assert after["n"] == 40 and after["low"] > max(0.5, before["high"])
    assert Path("report.html").exists() and "{'loss'" not in capsys.readouterr().out
