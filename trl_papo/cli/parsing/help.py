"""A command's `--help`, which has the settings that most runs need, and its `--help_all`."""

import argparse
import dataclasses
import textwrap

from trl_papo.cli.parsing.options import Option


def format_short_help(
    options: dict[str, Option], common: dict[str, str], command: str, description: str, example: str
) -> str:
    """`common` has a few words on each setting. Defaults are read from the fields."""
    rows = {"--config FILE ...": "YAML files or recipes; the last one wins"}
    for name, words in common.items():
        option = options[name]
        default = "" if option.kind.scalars == {bool} else _default(option.field)
        rows[f"--{name}"] = words + (f" [{default}]" if default else "")
    width = max(map(len, rows))
    listing = "".join(f"  {flag:<{width}}  {words}\n" for flag, words in rows.items())
    return (
        f"usage: trl-papo {command} [--config FILE] [--SETTING VALUE ...]\n\n{description}\n\nexample:\n  {example}\n\n"
        f"common settings [and their defaults]:\n{listing}\n--help_all describes all {len(options)} settings.\n"
    )


def format_help(options: dict[str, Option], command: str, description: str, example: str) -> str:
    parser = argparse.ArgumentParser(
        prog=f"trl-papo {command}",
        usage="%(prog)s [--config FILE] [--SETTING VALUE ...]",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--config",
        metavar="FILE",
        nargs="+",
        help="YAML files or recipes' names. A later one overrides, and flags all.",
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


def _default(field: dataclasses.Field) -> str:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if default is dataclasses.MISSING:
        return "required"
    if default in (None, "", [], {}):
        return ""
    return " ".join(map(str, default)) if isinstance(default, list) else str(default)


def _explanation(field: dataclasses.Field) -> str:
    text = field.metadata.get("help", "")
    if default := _default(field):
        text += " (required)" if default == "required" else f" (default: {default})"
    # argparse formats help with `%`. Some texts have escaped theirs, and some have not.
    return text.replace("%%", "%").replace("%", "%%")
