"""The docs' example of a thinking model runs from top to bottom, and shows what the page says it does."""

import json
import re
from pathlib import Path

import pytest

from tests.journeys.commands import warnings_in
from tests.release.shown import commands_in
from tests.release.stand_ins import run, write_readers_files
from tests.shared import ROOT

PAGE = (ROOT / "docs" / "thinking.md").read_text(encoding="utf-8")


@pytest.mark.journey
def test_a_thinking_model_goes_from_sft_through_train_to_eval(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_readers_files()
    said = []
    for line in commands_in(PAGE):
        run(line)
        said.append(capsys.readouterr())
    _, dry_run, sft, _, evaluation = said
    row, shown = (re.search(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL)[1] for kind in ("json", "text"))
    assert json.loads(row) == json.loads(Path("examples/thinking/chats.jsonl").read_text().splitlines()[0])
    assert shown in dry_run.out.replace(" \n", "\n")
    assert not warnings_in(dry_run.err + sft.err)
    assert json.loads(Path(evaluation.out.rpartition("Saved in ")[2].strip()).read_text())["results"]
