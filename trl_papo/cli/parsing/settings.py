"""Joins a config file and flags into checked settings, and builds dataclasses from them."""

import logging
import os
import re
from collections.abc import Collection, Sequence

from trl_papo.cli.parsing.config_file import Entry, find_config, read_config
from trl_papo.cli.parsing.help import format_help, format_short_help
from trl_papo.cli.parsing.hints import known_elsewhere
from trl_papo.cli.parsing.options import Option, options_of
from trl_papo.cli.parsing.values import convert
from trl_papo.data.record import excerpt
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.option import Settings

logger = logging.getLogger(__name__)

# One dash is taken for a flag too, so that a mistyped flag cannot pass as an item of the list before it.
_FLAG = re.compile(r"(?!-inf$)((?:--?|[–—])[A-Za-z][\w.-]*)(?:=(.*))?", re.DOTALL)


def parse_settings(
    dataclass_types: Sequence[type],
    argv: list[str],
    *,
    command: str,
    description: str,
    example: str,
    common: dict[str, str] | None = None,
    unread: Collection[str] = (),
) -> Settings:
    """The settings that the configs and then the flags gave, each in its field's type. No dataclass is built.

    A setting that was unset with `null` is present, as None. The config's `env` is applied to this process.
    With `common`, `--help` has only those settings. No help has the `unread` ones.
    """
    options = options_of(dataclass_types)
    if asked := {"--help", "-h", "--help_all", "--help-all"}.intersection(argv):
        listed = {name: option for name, option in options.items() if name not in unread}
        if common and asked <= {"--help", "-h"}:
            print(format_short_help(listed, common, command, description, example), end="")
        else:
            print(format_help(listed, command, description, example), end="")
        raise SystemExit(0)
    settings, environment = read_settings(options, argv)
    os.environ.update(environment)
    return settings


def read_settings(options: dict[str, Option], argv: list[str]) -> tuple[Settings, dict[str, str]]:
    """Give the settings that the configs and then the flags hold, and the configs' `env`, which is not applied."""
    flags = _split_flags(argv)
    configs = [words for flag, words in flags if flag == "--config"]
    if not all(configs):
        raise PapoError("--config needs one or more YAML files or recipes' names.")
    entries = [entry for names in configs for name in names for entry in read_config(find_config(name))]
    environment = {name: text for entry in entries if entry.key == "env" for name, text in _environment(entry).items()}

    settings = {entry.key: config_value(entry, options) for entry in entries if entry.key != "env"}
    flagged: dict[str, object] = {}
    for flag, words in flags:
        if flag != "--config":
            name, value = _flag_value(flag, words, options)
            if name == "vary" and isinstance(before := flagged.get(name), list) and isinstance(value, list):
                value = before + value
            elif isinstance(flagged.get(name), list):
                logger.warning("%s is given twice, and only the last counts. Put all its items after one flag.", flag)
            flagged[name] = value
    return settings | flagged, environment


def _split_flags(argv: list[str]) -> list[tuple[str, list[str]]]:
    """Each flag, with the words that follow it."""
    flags: list[tuple[str, list[str]]] = []
    for word in argv:
        if match := _FLAG.fullmatch(word):
            flags.append((match[1], [] if match[2] is None else [match[2]]))
        elif flags:
            flags[-1][1].append(word)
        else:
            raise PapoError(f"{excerpt(word)} belongs to no flag. A config goes after --config; see --help.")
    return flags


def _flag_value(flag: str, words: list[str], options: dict[str, Option]) -> tuple[str, object]:
    name = flag[2:].replace("-", "_") if flag.startswith("--") else ""
    if name not in options:
        negated = options.get(name.removeprefix("no_"))
        if hint := known_elsewhere(flag.lstrip("-").replace("-", "_"), options):
            raise PapoError(f"{flag} is not a setting here: {hint}")
        if negated is None or bool not in negated.kind.scalars:
            known = [f"--{option}" for option in ("config", "help", *options)]
            raise PapoError(f"unknown flag {flag}.{did_you_mean(flag.lower(), known)}")
        if words:
            raise PapoError(f"{flag} takes no value, but got {excerpt(words[0])}.")
        return negated.field.name, False

    kind = options[name].kind
    if not words and bool in kind.scalars:
        return name, True
    if not words:
        raise PapoError(f"{flag} needs a value: {kind.describe()}.")
    if len(words) > 1 and not kind.item:
        raise PapoError(f"{flag} takes one value, but got {excerpt(words)}. Quote a pattern, or a value with spaces.")
    value = words if len(words) > 1 else None if words == ["null"] else words[0]
    return name, _converted(value, options[name], f"{flag} {excerpt(' '.join(words))}")


def config_value(entry: Entry, options: dict[str, Option]) -> object:
    """Give an entry's value in its setting's type, or refuse it."""
    if entry.key not in options and (hint := known_elsewhere(entry.key, options)):
        raise PapoError(f"{entry.where}: {entry.key} is not a setting here: {hint.replace('--', '')}")
    if entry.key not in options:
        raise PapoError(f"{entry.where}: unknown key {excerpt(entry.key)}.{did_you_mean(entry.key.lower(), options)}")
    value = entry.value
    if entry.key == "dataset_columns" and isinstance(value, dict) and all(isinstance(v, str) for v in value.values()):
        value = [f"{theirs}={ours}" for theirs, ours in value.items()]
    shown = "null" if value is None else excerpt(entry.value)
    return _converted(value, options[entry.key], f"{entry.where}: {entry.key}={shown}")


def _converted(value: object, option: Option, origin: str) -> object:
    if value is None and option.field.name == "report_to":
        return "none"  # transformers would look for an integration named None
    try:
        return convert(value, option.kind)
    except ValueError as error:
        raise PapoError(f"{origin}: {error}") from None


def _environment(entry: Entry) -> dict[str, str]:
    variables = {} if entry.value is None else entry.value
    if not isinstance(variables, dict) or not all(
        isinstance(text, str) and re.fullmatch(r"[^=\0]+", name) and "\0" not in text
        for name, text in variables.items()
    ):
        raise PapoError(f"{entry.where}: env must hold `NAME: value` lines; write an empty value as ''.")
    return {name: str(text) for name, text in variables.items()}
