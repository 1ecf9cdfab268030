import re
import subprocess
import sys

import pytest

from tests.report.runs import record
from trl_papo.cli.main import main
from trl_papo.errors import PapoError
from trl_papo.report import page, write_report


def test_the_command_writes_the_page_and_prints_its_path_as_text(tmp_path, capsys):
    output = tmp_path / "new" / "\x1b[2J.html"
    assert main(["report", str(record(tmp_path / "run")), "--output", str(output)]) == 0
    assert output.read_text().startswith("<!doctype html>")
    assert capsys.readouterr().out == f"{tmp_path}/new/\\x1b[2J.html\n"


def test_the_command_imports_no_training_library(tmp_path):
    script = (
        "import sys; from trl_papo.cli.main import main; assert main(['report', '.']) == 0;"
        "assert not {'torch', 'transformers', 'trl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=record(tmp_path), check=True)
    assert (tmp_path / "report.html").exists()


def test_an_output_that_is_no_page_or_cannot_be_written_is_refused(tmp_path):
    record(tmp_path)
    with pytest.raises(PapoError, match="does not end in .html"):
        write_report([tmp_path], tmp_path / "records/run.json")
    with pytest.raises(PapoError, match="Cannot write"):
        write_report([tmp_path], tmp_path / "records/run.json/report.html")


def test_a_full_page_keeps_every_runs_latest_and_first_sample(tmp_path, monkeypatch):
    runs, output = [record(tmp_path / name) for name in "ab"], tmp_path / "report.html"
    write_report(runs, output)
    sizes = [len(tag) for tag in re.findall(r'<script type="text/plain" id="sample-.*\n', output.read_text())]
    assert len(sizes) == 8
    limit = output.stat().st_size - sum(sizes[4:])
    monkeypatch.setattr(page, "MAX_PAGE_BYTES", limit)
    write_report(runs, output)
    assert output.stat().st_size <= limit
    assert re.findall(r'id="sample-(\d-\d)"', output.read_text()) == ["0-3", "1-3", "0-0", "1-0"]
