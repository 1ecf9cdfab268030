"""Writes a report's file: the page, or the table alone."""

from collections.abc import Sequence
from pathlib import Path

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError
from trl_papo.report.comparison import compare
from trl_papo.report.page import page
from trl_papo.report.pooling import read_pools
from trl_papo.report.table_files import FORMATS


def write_report(
    runs: Sequence[Path], output: Path, baseline: str | Sequence[str] = (), mean_over: str | Sequence[str] = ()
) -> None:
    """Write one self-contained page about some runs, or the table that compares them.

    Args:
        runs: Each is a training run's `output_dir`, or a sweep's. Runs that differ only in their seed are pooled.
        output: The file. It ends in `.html` for the page, and in `.csv`, `.md` or `.tex` for the table.
        baseline: The row that the others are set against, seed by seed, such as `"algorithm=papo"`.
        mean_over: For the table alone: the settings over which rows are averaged, such as `"task"`.
    """
    output = Path(output)
    if (suffix := output.suffix.lower()) not in (".html", ".htm", *FORMATS):
        raise PapoError(f"output={output} does not end in .html, for the page, or in .csv, .md or .tex, for the table.")
    if mean_over and suffix not in FORMATS:
        raise PapoError("mean_over averages a table, and not a page's curves; let output end in .csv, .md or .tex.")
    pools = read_pools(runs)
    table = compare(pools, *([words] if isinstance(words, str) else words for words in (baseline, mean_over)))
    text = FORMATS[suffix](table) if suffix in FORMATS else page(pools, table)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(output, text.encode())
    except OSError as error:
        raise PapoError(f"Cannot write output={output}: {error.strerror}; choose another place.") from error
