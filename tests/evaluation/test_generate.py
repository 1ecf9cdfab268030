import io
import sys

import pytest
from rich.console import Console

from tests.evaluation.support import forbid_loading, run
from tests.tiny import END_OF_TEXT, MASK, STOPS
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.evaluation import canvas
from trl_papo.models import SpecialTokens, load_tokenizer
from trl_papo.terminal import printable

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"
HOSTILE = "[red]\x1b]0;title\x07"


def on_terminal(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stdout", screen)
    monkeypatch.setenv("TERM", "xterm")
    return screen


def drawn(llada, tokens, **size):
    console = Console(file=io.StringIO(), **size)
    special = SpecialTokens(MASK, STOPS, END_OF_TEXT)
    console.print(canvas.CanvasView(console, load_tokenizer(llada), special, "", len(tokens)).step(tokens))
    return console.file.getvalue().splitlines()


def test_a_pipe_gets_only_the_completion_for_an_argument_or_standard_input(checkpoint, monkeypatch, capsys):
    tokenizer = load_tokenizer(checkpoint)
    ids = tokenizer.apply_chat_template([[{"role": "user", "content": "hello"}]], add_generation_prompt=True).input_ids
    completion = generate(load_model(checkpoint), ids, SamplingConfig(max_completion_length=12)).completion_ids[0]
    monkeypatch.setattr(sys, "stdin", io.StringIO("hello\n"))
    monkeypatch.setenv("FORCE_COLOR", "1")
    for prompt in ({"prompt": "hello"}, {}):
        assert run("generate", model_name_or_path=checkpoint, max_completion_length=12, **prompt) == 0
        assert capsys.readouterr().out == printable(tokenizer.decode(completion, skip_special_tokens=True)) + "\n"


def test_the_seed_decides_a_sampled_completion(llada, capsys):
    for seed in (1, 1, 2):
        run("generate", model_name_or_path=llada, prompt="hi", max_completion_length=12, temperature=1, seed=seed)
        print(end="\0")
    first, again, other, _ = capsys.readouterr().out.split("\0")
    assert first == again != other


@pytest.mark.parametrize("decoder", ["standard", "tse_vote", "wino"])
def test_a_terminal_shows_each_step_and_obeys_no_text(llada, decoder, monkeypatch):
    screen = on_terminal(monkeypatch)
    monkeypatch.setattr(canvas, "token_texts", lambda _, ids: ["\x1b[2J"] * len(ids))
    settings = {"prompt": "hi", "prefill": HOSTILE, "max_completion_length": 8, "decoder": decoder}
    assert run("generate", model_name_or_path=llada, **settings) == 0
    shown = screen.getvalue()
    assert "step 0, 0/8" in shown and "step 2," in shown
    assert r"\x1b[2J" in shown and "\x1b[2J" not in shown and "\x07" not in shown
    assert r"[red]\x1b]0;title\x07" in shown.rpartition(SHOW_CURSOR)[2]


def test_ctrl_c_gives_the_cursor_back(llada, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    screen = on_terminal(monkeypatch)
    monkeypatch.setattr(canvas.CanvasView, "step", interrupt)
    assert run("generate", model_name_or_path=llada, prompt="hi") == 130
    assert SHOW_CURSOR in screen.getvalue().rpartition(HIDE_CURSOR)[2]


def test_the_canvas_ends_at_its_first_stop_token(llada):
    assert drawn(llada, [1, MASK, 3, END_OF_TEXT, MASK, 5], width=40) == ["1░3∎", "step 1, 3/4 tokens"]


def test_masks_continue_the_line_that_they_follow(llada):
    ids = load_tokenizer(llada)("a\n\nb c ").input_ids + [MASK] * 20
    assert drawn(llada, ids, width=20)[:-1] == ["a", "", "b c " + "░" * 16, "░" * 4]


def test_a_small_screen_follows_the_first_masked_position(llada):
    lines = drawn(llada, [1] * 195 + [MASK] * 205, width=10, height=6)
    assert lines == ["1" * 10, "1" * 10, "11111░░░░░", "░" * 10, "step 1, 19"]


@pytest.mark.parametrize(
    ("prompt", "message"),
    [(" \n", "is empty"), ("caf\udce9", "not valid UTF-8"), ("x" * 4000, "too long")],
    ids=["blank", "bytes", "long"],
)
def test_a_bad_prompt_is_refused_before_weights_load(llada, prompt, message, monkeypatch, capsys):
    forbid_loading(monkeypatch)
    assert run("generate", model_name_or_path=llada, prompt=prompt) == 2
    assert message in capsys.readouterr().err
