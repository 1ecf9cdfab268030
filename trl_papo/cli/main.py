"""Picks the command. Nothing heavy is imported here, so `--help` and `--version` answer at once."""

import argparse
import importlib
import os
import sys

from trl_papo import __version__
from trl_papo.cli.launch import end_with_sweep, leave_to_launcher
from trl_papo.cli.quiet import quiet_libraries
from trl_papo.dotted import users_line
from trl_papo.errors import PapoError
from trl_papo.terminal import Parser, printable

# Each command is the module of that name in this folder, with a `main(argv)`.
COMMANDS = {
    "demo": "run the whole pipeline on a tiny model, on a CPU and offline",
    "convert": "make a block-diffusion model of a causal one",
    "train": "train with PAPO or another method",
    "sweep": "train and evaluate every combination of some settings, such as methods and seeds",
    "sft": "masked supervised fine-tuning",
    "eval": "score a model, an adapter or a run, on a task or by rewards",
    "score": "grade saved completions, with no model",
    "lm_eval": "run lm-evaluation-harness on a model or an adapter",
    "generate": "answer one prompt and watch the canvas fill in",
    "merge": "write a trained model as one folder that others can load",
    "report": "write one self-contained page, or a table, about runs or a sweep",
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


def message_of(error: Exception) -> str | None:
    """Say what went wrong if the cause is bad input or the user's own code. Any other error needs its traceback."""
    if isinstance(error, PapoError):
        return str(error)
    return f"{type(error).__name__}: {error}{line}" if (line := users_line(error)) else None


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    command = _parser().parse_args(argv[:1] or ["--help"]).command
    quiet_libraries()
    end_with_sweep()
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
        if (message := message_of(error)) is None:
            raise
        if not leave_to_launcher(message):
            print(f"trl-papo {command}: error: {printable(message)}", file=sys.stderr)
        return 2
    return 0
