"""`trl-papo report`: one self-contained page about one or more runs."""

import argparse
from pathlib import Path

from trl_papo.report import write_report
from trl_papo.terminal import Parser, printable


def main(argv: list[str]) -> None:
    parser = Parser(
        prog="trl-papo report",
        description="Write one page that opens offline, with the runs' curves, scores and denoising trajectories.\n"
        "A run may be finished, still going or killed.",
        epilog="example:\n  trl-papo report runs/papo runs/diffu_grpo --output report.html",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a run's output_dir; several are overlaid")
    parser.add_argument(
        "--output", type=Path, default="report.html", metavar="FILE", help="the page to write (default: %(default)s)"
    )
    args = parser.parse_intermixed_args(argv)
    write_report(args.runs, args.output)
    print(printable(str(args.output)))
