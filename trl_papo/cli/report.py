"""`trl-papo report`: one self-contained page about runs or a sweep, or its table."""

import argparse
from pathlib import Path

from trl_papo.report import write_report
from trl_papo.terminal import Parser, printable


def main(argv: list[str]) -> None:
    parser = Parser(
        prog="trl-papo report",
        description="Write one page that opens offline, with the runs' curves, scores and denoising trajectories.\n"
        "Runs that differ only in their seed are pooled. A run may be finished, still going or killed.",
        epilog="example:\n  trl-papo report runs/papo runs/diffu_grpo --output report.html\n"
        "  trl-papo report runs/which --baseline algorithm=papo --output table.tex",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run's output_dir, or a sweep's")
    parser.add_argument(
        "--output",
        type=Path,
        default="report.html",
        metavar="FILE",
        help="the page to write, or the table alone as .csv, .md or .tex (default: %(default)s)",
    )
    parser.add_argument(
        "--baseline",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="the row that the others are set against, seed by seed; repeat it to give more names",
    )
    parser.add_argument(
        "--mean_over",
        action="append",
        default=[],
        metavar="NAME",
        help="average a table's rows over this setting, such as task, seed by seed; repeat it to give more names",
    )
    args = parser.parse_intermixed_args(argv)
    write_report(args.runs, args.output, args.baseline, args.mean_over)
    print(printable(str(args.output)))
