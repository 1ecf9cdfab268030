"""A command's `--help`: our own options, an example, then those inherited from TRL and transformers."""

import argparse
import dataclasses
import textwrap

from trl_papo.cli.parsing.options import Option


def format_help(options: dict[str, Option], command: str, description: str, example: str) -> str:
    parser = argparse.ArgumentParser(
        prog=f"trl-papo {command}",
        usage="%(prog)s [--config FILE] [--SETTING VALUE ...]",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--config", metavar="FILE", help="A YAML file of these settings, or a recipe's name. Flags override it."
    )
    parser.add_argument_group("example", textwrap.dedent(example).strip())
    inherited = parser.add_argument_group("options from TRL and transformers")
    for name, option in options.items():
        kind = option.kind
        (parser if option.ours else inherited).add_argument(
            f"--{name}",
            nargs="+" if kind.item else "?" if bool in kind.scalars else None,
            metavar=_placeholder(option),
            help=_explanation(option.field),
        )
    return parser.format_help()


def _placeholder(option: Option) -> str:
    kind = option.kind.item or option.kind
    if kind.entry:
        return "JSON"
    if str in kind.scalars:
        return "TEXT"
    if kind.choices:
        return "{" + ",".join(kind.choices) + "}"
    return "BOOL" if bool in kind.scalars else "N" if int in kind.scalars else "X"


def _explanation(field: dataclasses.Field) -> str:
    text = field.metadata.get("help", "")
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if default is dataclasses.MISSING:
        text += " (required)"
    elif default not in (None, "", [], {}):
        text += f" (default: {' '.join(map(str, default)) if isinstance(default, list) else default})"
    # argparse formats help with `%`. Some texts have escaped theirs, and some have not.
    return text.replace("%%", "%").replace("%", "%%")
