"""The tutorial's commands, as written, on the pretrained model that it names."""

import json
import re
import shlex
import shutil
from pathlib import Path

from tests.pretrained import download
from tests.shared import ROOT
from trl_papo.cli.main import main

PAGE = (ROOT / "docs" / "tutorial.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, flags=re.DOTALL)


def test_the_page_shows_the_files_as_they_are():
    for language, name in {"csv": "words.csv", "python": "reward.py", "yaml": "config.yaml"}.items():
        assert (ROOT / "examples" / "tutorial" / name).read_text().startswith(blocks(language)[0])


def test_the_commands_run_and_the_model_learns(tmp_path, monkeypatch, capsys):
    download("distilbert/distilbert-base-uncased", "AutoModelForMaskedLM")
    shutil.copytree(ROOT / "examples" / "tutorial", tmp_path / "examples" / "tutorial")
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks("bash")).replace("\\\n", "").splitlines():
        program, *words = shlex.split(line)
        assert (program, main(words)) == ("trl-papo", 0), line
    results = json.loads(Path("runs/words/eval/rewards/results.json").read_text())["results"]
    before, after = (result["reward"] for result in results)
    assert after["n"] == 40 and after["low"] > max(0.5, before["high"])
    assert Path("report.html").exists() and "{'loss'" not in capsys.readouterr().out
