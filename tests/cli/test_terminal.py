import io
import re
import sys

import pytest

from tests.tiny import make_trainer, prompts
from trl_papo.cli.main import main
from trl_papo.errors import PapoError


def help_of(capsys, *words):
    with pytest.raises(SystemExit):
        main(list(words))
    return capsys.readouterr().out


@pytest.mark.parametrize("command", ["train", "sft", "eval"])
def test_help_fits_two_screens_of_24_by_80(command, capsys):
    lines = help_of(capsys, command, "--help").splitlines()
    assert len(lines) <= 48 and max(map(len, lines)) <= 80 and "--help_all" in lines[-1]


def test_the_full_help_has_only_what_is_read_and_no_default_of_trls_for_ours(capsys):
    train, sft = (" ".join(help_of(capsys, command, "--help_all").split()) for command in ("train", "sft"))
    for name, default in {"loss_type": "grpo", "scale_rewards": "none"}.items():
        assert re.findall(r"default\W*(\w*)", train.partition(f" --{name} ")[2].partition(" --")[0]) == [default]
    assert "--entropy_alpha" in train and "--use_vllm" not in train and "--code_executor" not in sft


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("train --lr 1", "use --learning_rate"),
        ("sft --model a", "use --model_name_or_path"),
        ("generate --max-new-tokens 1", "use --max_completion_length"),
        ("eval --batch_size 1", "use --per_device_eval_batch_size."),
        ("train --max_prompt_length 1", "never cut"),
    ],
)
def test_a_name_from_another_tool_gets_ours(line, hint, capsys):
    assert main(line.split()) == 2 and hint in capsys.readouterr().err


def test_a_log_file_gets_short_lines_and_the_run_keeps_every_figure(llada, tmp_path, capsys):
    make_trainer(
        llada, tmp_path, disable_tqdm=False, eval_dataset=prompts(2), eval_strategy="steps", eval_steps=2
    ).train()
    said = capsys.readouterr()
    shapes = [re.sub(r" [\d.]+(?=,|$)", "", line) for line in said.err.splitlines() if line.startswith("update")]
    assert shapes == ["update 1/2: reward, length", "update 2/2: held-out reward"] and "{" not in said.out + said.err
    assert "drawn_step_entropy" in (tmp_path / "records" / "log.jsonl").read_text()


def test_a_terminal_gets_a_bar_that_an_error_does_not_join(llada, tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def fails_later(completions, trainer_state, **_):
        return [1 / (2 - trainer_state.global_step)] * len(completions)

    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with pytest.raises(PapoError, match=r"test_terminal.py, line \d+, in fails_later"):
        make_trainer(llada, tmp_path, fails_later, disable_tqdm=False, max_steps=4).train()
    assert re.search(r"\r2/4 \|.*reward 0.5, length [\d.]+ *\n$", screen.getvalue())
