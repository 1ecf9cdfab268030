"""Picks the command. Nothing heavy is imported here, so `--help` and `--version` answer at once."""

import argparse
import importlib
import os
import sys

from trl_papo import __version__
from trl_papo.cli.launch import leave_to_launcher
from trl_papo.cli.quiet import quiet_libraries
from trl_papo.dotted import users_line
from trl_papo.errors import PapoError
from trl_papo.terminal import Parser, printable

# Each command is the module of that name in this folder, with a `main(argv)`.
COMMANDS = {
    "demo": "run the whole pipeline on a tiny model, on a CPU and offline",
    "convert": "make a block-diffusion model of a causal one",
    "train": "train with PAPO or another method",
    "sft": "masked supervised fine-tuning",
    "eval": "score a model, an adapter or a run, on a task or by rewards",
    "score": "grade saved completions, with no model",
    "lm_eval": "run lm-evaluation-harness on a model or an adapter",
    "generate": "answer one prompt and watch the canvas fill in",
    "merge": "write a trained model as one folder that others can load",
    "report": "write one self-contained page about one or more runs",
}


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<10}{summary}" for name, summary in COMMANDS.items())
    parser = Parser(
        prog="trl-papo",
        usage="trl-papo [-h] [--version] COMMAND ...",
        description=f"Reinforcement learning for diffusion language models.\n\ncommands:\n{listing}",
        epilog="example:\n  trl-papo train --config gsm8k\n\n`trl-papo COMMAND --help` lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"trl-papo {__version__}")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help=argparse.SUPPRESS)
    return parser


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    command = _parser().parse_args(argv[:1] or ["--help"]).command
    quiet_libraries()
    try:
        importlib.import_module(f"trl_papo.cli.{command}").main(argv[1:])
    except KeyboardInterrupt:
        if not leave_to_launcher():
            print(f"\ntrl-papo {command}: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if not isinstance(error, PapoError) and not users_line(error):
            raise
        message = str(error) if isinstance(error, PapoError) else f"{type(error).__name__}: {error}{users_line(error)}"
        if not leave_to_launcher(message):
            print(f"trl-papo {command}: error: {printable(message)}", file=sys.stderr)
        return 2
    return 0
