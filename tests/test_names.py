"""The names of rewards, columns and folders stay text, in the terminal and in the model card."""

import ast
import logging

import pytest
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt

from tests.source import nodes
from tests.tiny import digits, make_trainer
from trl_papo.cli.main import main
from trl_papo.cli.quiet import quiet_libraries
from trl_papo.terminal import aligned, one_line

ODD = "<u>\x1b[31m*a* _b_ [c](d) `e` &amp;\n---\n# f: 'g\" \\"
_SAFE_CALLS = ("printable", "one_line", "aligned", "dumps", "format_help", "format_short_help")
# These print only numbers and the package's own words.
_NO_NAMES = ("bridge/progress.py", "cli/launch.py", "cli/demo.py")
_NUMBERS = ("global_step", "rate", "saved", "command")


def is_text(node):
    """Say whether all that an expression prints is fixed, or a number, or has been made printable."""
    match node:
        case ast.Constant():
            return True
        case ast.JoinedStr(values):
            return all(map(is_text, values))
        case ast.FormattedValue(value, conversion, spec):
            return conversion == ord("r") or spec is not None or is_text(value)
        case ast.IfExp(_, body, orelse):
            return is_text(body) and is_text(orelse)
        case ast.Call(ast.Name(name) | ast.Attribute(_, name)):
            return name in _SAFE_CALLS
        case ast.Name(name) | ast.Attribute(_, name):
            return name in _NUMBERS or name.isupper()
    return False


def test_whatever_the_package_prints_has_been_made_printable():
    raw = [
        f"{file}, line {node.lineno}"
        for file, node in nodes()
        if isinstance(node, ast.Call) and file not in _NO_NAMES
        if ast.unparse(node.func).endswith(("print", "tqdm.write", "stdout.write", "stderr.write"))
        if not all(map(is_text, node.args))
    ]
    assert raw == []


def test_a_librarys_log_and_a_parsers_error_spell_out_escape_codes(caplog, capsys):
    quiet_libraries()
    logging.getLogger("some.library").warning("\x1b[1mSaving\x1b[0m to %s", "run\x1b[2J")
    assert caplog.messages == ["Saving to run\\x1b[2J"]
    with pytest.raises(SystemExit):
        main(["score", "a.jsonl", "--json", "b\x1b[2J.jsonl"])
    assert "b\\x1b[2J.jsonl" in capsys.readouterr().err


def test_a_name_keeps_to_its_row_of_a_table():
    assert aligned([["a\nb", "1"]], left=1) == "a\\nb  1"


def test_the_table_of_completions_shows_the_names_of_rewards_and_columns(llada, tmp_path, capsys, monkeypatch):
    def reward(completions, log_extra, **_):
        log_extra("has[/answer]:smile:", [True] * len(completions))
        return digits(completions)

    reward.__name__ = "[red]a\x1b[2J"
    monkeypatch.setenv("COLUMNS", "400")
    make_trainer(llada, tmp_path, reward, log_completions=True, max_steps=1, outcome_only_rewards=[]).train()
    shown = capsys.readouterr().out
    assert "has[/answer]:smile:" in shown and "[red]a\\x1b[2J" in shown and "\x1b[2J" not in shown


@pytest.mark.parametrize("name", [ODD, "my_run-1.5", "null"])
def test_the_card_shows_a_folders_and_a_tasks_name(llada, tmp_path, name):
    trainer = make_trainer(llada, tmp_path / name, outcome_only_rewards=[])
    trainer.origin.settings["task"] = name
    trainer.create_model_card()
    card = ModelCard.load(tmp_path / name / "README.md")
    title, summary = [token.children for token in MarkdownIt().parse(card.text) if token.type == "inline"][:2]
    assert card.data.model_name == name
    assert [(each.type, each.content) for each in title] == [("text", f"Model Card for {one_line(name)}")]
    assert [each.type for each in summary[:5]] == ["text", "code_inline", "text", "code_inline", "text"]
    written = (tmp_path / name / "README.md").read_text()
    assert "<u>" not in written and "\x1b" not in written and (name == ODD or f"# Model Card for {name}\n" in written)
