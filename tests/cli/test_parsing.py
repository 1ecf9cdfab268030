import os
import re
from dataclasses import dataclass, field, fields
from typing import Literal

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from trl import GRPOConfig, ModelConfig, TrlParser

from trl_papo.cli.parsing import config_file, parse_settings
from trl_papo.errors import PapoError
from trl_papo.option import build


@dataclass
class Data:
    task: str
    dataset_columns: list[str] = field(default_factory=list)
    lengths: list[int] = field(default_factory=lambda: [128, 256])


@dataclass
class Config(GRPOConfig):
    kv_cache: Literal["none", "prefix"] = field(default="prefix", metadata={"help": "Skips 50% of the %(work)s."})


Data.__module__ = Config.__module__ = "trl_papo"  # help sorts options by the package that declares them
TYPES = [Data, Config, ModelConfig]


def parse(*argv):
    return parse_settings(TYPES, list(argv), command="train", description="Train.", example="trl-papo train 100%")


@pytest.fixture
def config(tmp_path):
    def save(content):
        path = tmp_path / "run.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


VALUES = [
    ("learning_rate", "3e-6", 3e-6),
    ("max_steps", "8,000", 8000),
    ("max_steps", "8_000", 8000),
    ("max_steps", "18.0", 18),
    ("max_steps", "-1", -1),
    ("seed", "010", 10),
    ("beta", "-1e-3", -0.001),
    ("max_grad_norm", ".inf", float("inf")),
    ("eval_strategy", "no", "no"),
    ("kv_cache", "None", "none"),
    ("report_to", "none", "none"),
    ("report_to", "null", "none"),
    ("scale_rewards", "none", "none"),
    ("scale_rewards", "false", False),
    ("run_name", "off", "off"),
    ("run_name", "1.10", "1.10"),
    ("run_name", "null", None),
    ("bf16", "off", False),
    ("use_peft", "Yes", True),
    ("resume_from_checkpoint", "true", True),
    ("resume_from_checkpoint", "runs/checkpoint-1", "runs/checkpoint-1"),
    ("save_total_limit", "none", None),
    ("save_total_limit", "null", None),
    ("lengths", "64", [64]),
    ("lora_target_modules", "all-linear", ["all-linear"]),
    ("deepspeed", "zero.json", "zero.json"),
    ("model_init_kwargs", '{"a": 1e-5, "b": "1", "c": [false, null]}', {"a": 1e-5, "b": "1", "c": [False, None]}),
]


@pytest.mark.parametrize(("name", "text", "expected"), VALUES)
def test_type_of_the_field_decides_what_text_means(config, name, text, expected):
    for parsed in parse(f"--{name}", text), parse(f"--{name}={text}"), parse("--config", config(f"{name}: {text}")):
        assert repr(parsed) == repr({name: expected})


def test_only_given_values_come_back_and_flags_win(config):
    path = config("max_steps: 5\nseed: 1\nbf16: true\nsave_total_limit: 2")
    parsed = parse("--max-steps", "7", "--config", path, "--no_bf16", "--save_total_limit", "none")
    assert parsed == {"max_steps": 7, "seed": 1, "bf16": False, "save_total_limit": None}


def test_bare_flags_are_true_and_lists_take_several_words():
    parsed = parse("--resume_from_checkpoint", "--use_peft", "--report_to", "wandb", "trackio")
    assert parsed == {"resume_from_checkpoint": True, "use_peft": True, "report_to": ["wandb", "trackio"]}


def test_repeated_list_flag_is_not_dropped_in_silence(caplog):
    assert parse("--lengths", "1", "--lengths", "2") == {"lengths": [2]}
    assert "--lengths is given twice" in caplog.text


def test_result_equals_that_of_trls_own_parser(config, tmp_path):
    path = config("use_cpu: true\nbf16: false\nbeta: 0.04\nlora_target_modules: [q, k]\nmodel_init_kwargs: {a: 1}")
    argv = ["--config", path, "--output_dir", str(tmp_path), "--use_peft", "--learning-rate", "3e-6", "--beta", "0"]
    argv += ["--reward_weights", "1", "2", "--no_shuffle_dataset", "--eval_strategy", "no", "--delta", "none"]
    ours = parse(*argv)
    theirs = TrlParser([GRPOConfig, ModelConfig]).parse_args_and_config(argv)
    assert (build(GRPOConfig, ours), build(ModelConfig, ours)) == theirs


def test_every_default_of_trl_can_be_written_in_a_config(config):
    defaults = {
        item.name: item.default
        for cls in (GRPOConfig, ModelConfig)
        for item in fields(cls)
        if item.default is None or type(item.default) in (bool, int, float, str)
    }
    defaults["include_num_input_tokens_seen"] = False  # a field that takes either reads "no" as the boolean
    assert len(defaults) > 150
    assert parse("--config", config(yaml.safe_dump(defaults))) == defaults


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("space", [" ", "\xa0"])
def test_config_as_people_save_it_equals_the_clean_one(config, encoding, space):
    text = "---\r\nrun_name: café\r\nmodel_init_kwargs:\r\n  dtype: auto\r\n".replace(" ", space)
    parsed = parse("--config", config(text.encode(encoding)))
    assert parsed == {"run_name": "café", "model_init_kwargs": {"dtype": "auto"}}


def test_dataset_columns_may_be_a_mapping(config):
    assert parse("--config", config("dataset_columns: {No: answer}")) == {"dataset_columns": ["No=answer"]}


def test_anchors_and_merge_keys_work(config):
    parsed = parse("--config", config("model_init_kwargs: &m {a: 1, b: no}\ngeneration_kwargs: {<<: *m, a: !!str 2}"))
    assert parsed["generation_kwargs"] == {"a": "2", "b": False}


def test_env_reaches_the_process_only_from_a_valid_config(config, monkeypatch):
    monkeypatch.setenv("PAPO_TEST", "before")
    with pytest.raises(PapoError):
        parse("--config", config("env: {PAPO_TEST: 0123}\nseed: x"))
    assert os.environ["PAPO_TEST"] == "before"
    assert parse("--config", config("env: {PAPO_TEST: 0123}")) == {}
    assert os.environ["PAPO_TEST"] == "0123"


ALIASES = ", ".join(f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 9)}]" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nlearning_rat: 1", "line 2: unknown key 'learning_rat'. Did you mean 'learning_rate'?"),
        ("max_steps: 1\nmax-steps: 2", "line 2: max_steps is set twice, to '1' and to '2'"),
        ("model_init_kwargs: {a: 1, a: 2}", "a is set twice"),
        ("max_steps: 1.5", "max_steps='1.5': expected a whole number"),
        ("max_steps: true", "max_steps='true': expected a whole number"),
        ("max_steps:", "max_steps=null: expected a whole number"),
        ("beta: 0,04", "'0,04' is ambiguous"),
        ("beta: .nan", "expected a number"),
        ("beta: 1e999", "too large"),
        ("use_peft: maybe", "use_peft='maybe': expected true or false"),
        ("eval_strategy: step", "expected one of no, steps, epoch. Did you mean 'steps'?"),
        ("dtype: bf16", "expected one of auto, bfloat16"),
        ("run_name: [a]", "run_name=['a']: expected text"),
        ("run_name: “a”", "curly quotes"),
        ("lengths: [1, x]", "for the item 'x'"),
        ("model_init_kwargs: fast", "expected a mapping"),
        ("env: [A]", "env must hold"),
        ("env:\n\tA: b", "line 2: YAML does not allow a tab"),
        ("run_name: 'a\nseed: 1", "from line 1"),
        ("run_name: \x07", "control character"),
        ("seed: !!python/name:os.getcwd", "tag"),
        ("seed: 1\n---\nseed: 2", "2 YAML documents"),
        ("seed:1", "a space after each colon"),
        ("", "must hold settings"),
        ("model_init_kwargs: &a {b: *a}", "nested deeper"),
        pytest.param("lengths: " + "[" * 5000, "nested deeper", id="deep"),
        pytest.param(f"model_init_kwargs: {{k0: &k0 x, {ALIASES}}}", "aliases expand", id="aliases"),
        pytest.param("#" * 300_000, "larger than the limit", id="large"),
    ],
)
def test_faulty_config_gets_one_message_that_names_the_file(config, text, message):
    with pytest.raises(PapoError, match=f"run.yaml.*{re.escape(message)}"):
        parse("--config", config(text))


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ("--learning 1", "unknown flag --learning. Did you mean '--learning_rate'?"),
        ("--dataset_columns a=b -seed 1", "unknown flag -seed. Did you mean '--seed'?"),
        ("--no_seed", "unknown flag --no_seed"),
        ("--no_bf16 true", "takes no value"),
        ("--seed", "--seed needs a value"),
        ("--seed 1 2", "takes one value"),
        ("--seed none", "--seed 'none': expected a whole number"),
        ("--lengths 128,256", "separate a list's items with spaces"),
        ("--model_init_kwargs {a:1}", "expected JSON"),
        ("run.yaml", "belongs to no flag"),
        ("--config", "--config needs one"),
        ("--config absent.yaml", "absent.yaml does not exist"),
    ],
)
def test_faulty_flag_gets_one_message_and_no_usage(argv, message, capsys):
    with pytest.raises(PapoError, match=re.escape(message)):
        parse(*argv.split())
    assert capsys.readouterr() == ("", "")


@settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(["seed", "lengths", "model_init_kwargs"]), st.text("a1 :-?,[]{}&*!|'\"#<\\\t\n", max_size=16))
def test_any_text_gives_settings_or_a_message(config, name, text):
    try:
        assert name in parse("--config", config(f"{name}: {text}"))
    except PapoError as error:
        assert "run.yaml" in str(error)


def test_bare_name_finds_a_recipe_unless_a_file_has_that_name(tmp_path, monkeypatch):
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples" / "gsm8k.yaml").write_text("seed: 1")
    monkeypatch.setattr(config_file, "RECIPE_FOLDERS", (tmp_path / "recipes", tmp_path / "examples"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gsm8k").mkdir()  # an earlier run's output folder
    assert parse("--config", "gsm8k") == {"seed": 1}
    with pytest.raises(PapoError, match="The recipes are: gsm8k"):
        parse("--config", "mine")
    (tmp_path / "mine").write_text("seed: 2")
    assert parse("--config", "mine") == {"seed": 2}


def test_help_lists_our_options_then_the_example_then_the_inherited_ones(capsys):
    with pytest.raises(SystemExit) as stop:
        parse("--help")
    text = capsys.readouterr().out
    order = ["--config", "--task", "--kv_cache", "trl-papo train 100%", "--learning_rate", "--lora_r"]
    assert stop.value.code == 0
    assert sorted(order, key=text.index) == order
    assert "50%" in text and "%%" not in text


def test_build_takes_its_own_keys_then_overrides():
    assert build(Data, {"task": "a", "lengths": [1], "seed": 1}, task="b") == Data("b", [], [1])


def test_build_reports_missing_and_refused_values():
    with pytest.raises(PapoError, match="task is required"):
        build(Data, {})
    with pytest.raises(PapoError, match="8 bit and 4 bit"):
        build(ModelConfig, {"load_in_8bit": True, "load_in_4bit": True})
