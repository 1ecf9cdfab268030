"""Writes a report's file."""

from collections.abc import Sequence
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError
from trl_papo.report.page import page
from trl_papo.report.runs import read_runs


def write_report(runs: Sequence[Path], output: Path) -> None:
    """Write one self-contained page about the runs, each a training run's `output_dir`, to `output`."""
    output = Path(output)
    if output.suffix.lower() not in (".html", ".htm"):
        raise PapoError(f"output={output} does not end in .html; name the page's file, such as report.html.")
    text = page(read_runs(runs))
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(output, text.encode())
    except OSError as error:
        raise PapoError(f"Cannot write output={output}: {error.strerror}; choose another place.") from error
