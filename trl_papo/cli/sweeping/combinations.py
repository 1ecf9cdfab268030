"""From `--vary NAME=A,B NAME=C,D` to the settings of every combination."""

import hashlib
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import PurePath

from trl_papo.cli.parsing.config_file import Entry, read_values
from trl_papo.cli.parsing.options import Option
from trl_papo.cli.parsing.settings import config_value, read_settings
from trl_papo.data.record import excerpt
from trl_papo.errors import PapoError
from trl_papo.option import Settings
from trl_papo.runs.settings import plain
from trl_papo.runs.sweep import SEEDS, SweptRun, spelled

MAX_COMBINATIONS = 10_000
_SET_BY_THE_SWEEP = ("output_dir", "resume_from_checkpoint", "dry_run")
_LONGEST_VALUE, _LONGEST_NAME = 32, 120  # in a folder's name


@dataclass(frozen=True)
class Combination:
    """One run of a sweep, before it has a folder."""

    values: Settings  # of the varied names
    settings: Settings  # for `train`
    environment: dict[str, str]  # from its configs' `env`

    def __str__(self) -> str:
        return " ".join(f"{name}={spelled(value)}" for name, value in self.values.items())

    def record(self) -> SweptRun:
        return SweptRun(plain(self.values), plain(self.settings))

    def folder_name(self, marked: bool = False) -> str:
        """Name its folder in characters that any shell, tracker and hub takes. A digest stands for what is left out."""
        whole = "_".join(f"{name}-{spelled(value)}" for name, value in self.record().values.items())
        short = "_".join(
            f"{name}-{PurePath(spelled(value)).name[-_LONGEST_VALUE:]}" for name, value in self.record().values.items()
        )
        safe = re.sub(r"[^\w.-]+", "_", short, flags=re.ASCII)[:_LONGEST_NAME].strip("_.")
        if safe == whole and not marked:
            return safe
        return f"{safe}-{hashlib.sha256(ascii(whole).encode()).hexdigest()[:6]}"


def read_varied(words: list[str], options: dict[str, Option]) -> dict[str, list[object]]:
    """Give each varied name's values, in the setting's type. `NAME.KEY` varies one key of a mapping."""
    joined: list[str] = []
    for word in words:  # a space after a comma is harmless
        joined += [f"{joined.pop()}{word}" if joined and joined[-1].endswith(",") and "=" not in word else word]
    varied: dict[str, list[object]] = {}
    for word in joined:
        typed, equals, text = word.partition("=")
        name, dot, key = typed.partition(".")
        name = name.replace("-", "_")
        if not (name and equals and text):
            raise PapoError(f"--vary has {excerpt(word)}. Write each setting as NAME=A,B, with commas between values.")
        if name in _SET_BY_THE_SWEEP:
            raise PapoError(f"{name} cannot be varied, since the sweep sets it for each run.")
        if name + dot + key in varied:
            raise PapoError(f"--vary names {excerpt(typed)} twice; put all its values after one name.")
        if re.search(r"\d,0\d\d(?!\d)", text):
            raise PapoError(f"--vary has {excerpt(word)}. Commas separate values, so write numbers without them.")
        varied[name + dot + key] = [_typed(name, key, value, options) for value in read_values(text, f"--vary {typed}")]
    if not varied:
        raise PapoError("There is nothing to vary. Name settings and their values, as in `--vary seed=0,1,2`.")
    if (count := math.prod(map(len, varied.values()))) > MAX_COMBINATIONS:
        raise PapoError(f"--vary gives {count:,} combinations, and the limit is {MAX_COMBINATIONS:,}.")
    return varied


def _typed(name: str, key: str, value: object, options: dict[str, Option]) -> object:
    if name == "config" and not key:
        if not all(isinstance(each, str) for each in (value if isinstance(value, list) else [value])):
            raise PapoError(f"--vary config takes files or recipes' names, and got {excerpt(value)}.")
        return list(map(str, value)) if isinstance(value, list) else str(value)
    if key and name in options and not options[name].kind.entry:
        raise PapoError(f"--vary names a key of {name}, which is no mapping.")
    converted = config_value(Entry(name, {key: value} if key else value, "--vary"), options)
    return converted[key] if key and isinstance(converted, dict) else converted


def combine(
    argv: list[str], varied: dict[str, list[object]], options: dict[str, Option], own: list[str]
) -> list[Combination]:
    """List every combination, one seed after another, so that a sweep that is cut short still compares all settings.

    Args:
        argv: The command's configs and flags. A varied config comes after those configs, and a varied value last.
        varied: Each name's values.
        options: What `argv` may hold.
        own: The settings in `argv` that are the sweep's, and not `train`'s.
    """
    slowest_first = sorted(varied, key=lambda name: name not in SEEDS)
    read: dict[tuple[str, ...], tuple[Settings, dict[str, str]]] = {}
    found: dict[str, Combination] = {}
    for chosen in itertools.product(*(varied[name] for name in slowest_first)):
        values: Settings = {name: chosen[slowest_first.index(name)] for name in varied}
        configs = (config,) if isinstance(config := values.get("config", ()), str) else tuple(config)
        if configs not in read:
            read[configs] = read_settings(options, [*argv, *(f"--config={each}" for each in configs)])
        given, environment = read[configs]
        settings = {name: value for name, value in given.items() if name not in (*own, *_SET_BY_THE_SWEEP)}
        for name in sorted(values.keys() - {"config"}):
            top, _, key = name.partition(".")
            settings[top] = (settings.get(top) or {}) | {key: values[name]} if key else values[name]
        combination = Combination(values, settings, environment)
        if bad := [name for name in SEEDS if not 0 <= (settings.get(name) or 0) < 2**32]:
            raise PapoError(f"{combination}: {bad[0]} must be from 0 to {2**32 - 1}.")
        if (earlier := found.setdefault(spelled(sorted(settings.items())), combination)) is not combination:
            raise PapoError(f"{earlier} and {combination} give the same settings; leave one out.")
    return list(found.values())
