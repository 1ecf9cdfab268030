"""Whatever a message or a help text of the package tells a user to type is accepted as it is written."""

import argparse
import ast
import importlib
import re
import shlex
from functools import cache

import pytest

from tests.source import nodes
from trl_papo.cli.main import COMMANDS
from trl_papo.cli.parsing import parse_settings
from trl_papo.cli.parsing.hints import _THEIR_NAMES
from trl_papo.cli.parsing.options import options_of
from trl_papo.errors import PapoError

OURS = [command for command in COMMANDS if command != "lm_eval"]  # its flags are the harness's
HOLE = "§"  # stands for a part of a message that is filled in later
_OF_OTHERS = re.compile(r"lm_eval|harness|modeling_")  # files that speak of the harness's or transformers' settings
_QUOTED = r"'[^']*'|\"[^\"]*\""
_WHOLE = re.compile(r"`((?:trl-papo [a-z_]+ )?--[a-z][^`]*)`|(trl-papo [a-z_]+ [^`\n]*--[^`\n]+)")
_FLAG = re.compile(rf"(?<![\w-])(--[a-z]\w+)(?: ({_QUOTED}|true|false|last|[a-z]*[\d=]\S*?)(?=[.,;]?(?: |$)))?")
_SET = re.compile(
    rf"\b[Ss]et (\w+) to ({_QUOTED}|(?!(?:an?|the|one|your|its)\b)[^\s{HOLE}]+?)(?=[.,;](?: |$)| for | or )"
)
_ASSIGNED = re.compile(rf"\b(?:[Ss]et|[Uu]se|[Tt]ry|with|or) (\w+)=({_QUOTED}|[\w\[][\w.\[\]]*?)(?=[.,;]?(?: |$))")
_NAMED = re.compile(r"\b(?:[Ss]et|[Rr]aise|[Ll]ower) ([a-z0-9]+(?:_[a-z0-9]+)+)\b(?! in [\w ]+\.json)")


def messages():
    """Yield each text in the source that has several words and is no docstring, with its file."""
    parts = {id(part) for _, node in nodes() if isinstance(node, ast.JoinedStr) for part in node.values}
    parts |= {id(node.value) for _, node in nodes() if isinstance(node, ast.Expr)}
    for file, node in nodes():
        if isinstance(node, ast.JoinedStr | ast.Constant) and id(node) not in parts and not _OF_OTHERS.search(file):
            pieces = node.values if isinstance(node, ast.JoinedStr) else [node]
            text = "".join(str(each.value) if isinstance(each, ast.Constant) else HOLE for each in pieces)
            if " " in text and "[-" not in text:  # a usage line is a grammar, and no advice
                yield file, text


def suggestions(text, settings):
    """Yield the words of each command line, flag or setting that `text` suggests. A flag may lack its value."""
    for match in _WHOLE.finditer(text):
        yield shlex.split(match[1] or match[2])
    for flag, value in _FLAG.findall(_WHOLE.sub("", text)):
        yield [flag, *shlex.split(value)]
    for match in _SET.finditer(text):
        name = match[1]
        if name in ("it", "that"):  # the setting that the message named last
            name = [word for word in re.findall(r"\w+_\w+", text[: match.start()]) if word in settings][-1:]
            name = name[0] if name else ""
        if name.islower():
            yield [f"--{name}", *shlex.split(match[2])]
    yield from ([f"--{name}", *shlex.split(value)] for name, value in _ASSIGNED.findall(text) if name in settings)
    yield from ([f"--{name}"] for name in _NAMED.findall(text))


class Caught(Exception):
    """This carries a command's parser out of its `main`, before anything is run."""


@cache
def parser_of(command):
    """Return the flags of a command, and a function that parses its arguments."""

    def from_argparse(parser, _):
        raise Caught({*parser._option_string_actions}, parser.parse_known_args)

    def from_dataclasses(types, _, **texts):
        known = {f"--{name}" for name in ("config", "help", "help_all", *options_of(types))}
        raise Caught(known, lambda words: parse_settings(types, words, **texts))

    module = importlib.import_module(f"trl_papo.cli.{command}")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Caught) as caught:
        for method in ("parse_args", "parse_intermixed_args"):
            patch.setattr(argparse.ArgumentParser, method, from_argparse)
        patch.setattr(module, "parse_settings", from_dataclasses, raising=False)
        module.main([])
    return caught.value.args


def accepts(command, words):
    known, parse = parser_of(command)
    if not {word for word in words if word.startswith("--")} <= known:
        return False
    if len(words) == 1 or any(HOLE in word for word in words):
        return True
    try:
        parse(["a.jsonl", *words] if command in ("score", "report") and words[0].startswith("--") else words)
    except (PapoError, SystemExit):
        return False
    return True


def refused(file, text):
    """List what `text` suggests in vain. A command's own file speaks of that command, and any other of some command."""
    settings = {flag[2:] for command in OURS for flag in parser_of(command)[0]}
    own = [command for command in OURS if file == f"cli/{command}.py"]
    return [
        f"{file}: {shlex.join(words)}"
        for words in suggestions(text, settings)
        if not (
            accepts(words[1], words[2:])
            if words[0] == "trl-papo"
            else any(accepts(command, words) for command in own or OURS)
        )
    ]


def test_every_suggestion_in_the_source_parses():
    assert [fault for file, text in messages() for fault in refused(file, text)] == []


def test_every_name_from_another_tool_leads_to_a_flag():
    assert all(any(accepts(command, [f"--{name}"]) for command in OURS) for name in _THEIR_NAMES)


@pytest.mark.parametrize(
    "text",
    [
        "Add --no_such_flag.",
        "Use --max_steps 1.5 here.",
        "Try `--lengths [1,2]`.",
        "Run `trl-papo merge --lora_r 2`.",
        "Or set kv_cache to 'off'.",
        "This needs max_steps; set it to many.",
        "Set use_peft=maybe, as usual.",
        "Raise max_step.",
    ],
)
def test_the_rule_finds_advice_that_cannot_be_followed(text):
    assert refused("any.py", text)


@pytest.mark.parametrize("flag", ["outcome_only_rewards", "report_to"])
def test_a_flag_takes_an_empty_list(flag):
    assert parser_of("train")[1]([f"--{flag}", "[]"]) == {flag: []}
