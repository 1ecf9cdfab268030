import json
import shutil
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file
from transformers import GPT2Config

from tests.models.test_families import edited
from tests.rows import rows_of, write_rows
from tests.shared import CHECKPOINTS, ROOT, SHARED, needs_shared
from tests.tiny import END_OF_TEXT, FURTHER, end_of_turn
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.cli.main import main
from trl_papo.cli.parsing import parse_settings
from trl_papo.cli.train import SETTINGS
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.models import load_tokenizer
from trl_papo.tasks import TaskOptions, get_task

SMALL = "--max_steps 2 --num_iterations 2 --max_completion_length 8 --gradient_accumulation_steps 1 --logging_steps 1"


@pytest.fixture
def gsm8k(tmp_path):
    return write_rows(tmp_path / "gsm8k.jsonl", rows_of("gsm8k"))


def run(command, **paths):
    return main([*command.split(), *(word for name, path in paths.items() for word in (f"--{name}", str(path)))])


def log_of(folder):
    return json.loads((folder / "trainer_state.json").read_text())["log_history"]


@pytest.fixture
def no_weights(llada, tmp_path):
    return shutil.copytree(llada, tmp_path / "no_weights", ignore=shutil.ignore_patterns("*.safetensors"))


@needs_shared
def test_the_gsm8k_recipe_trains_on_real_rows_and_saves_an_adapter(tmp_path, capsys):
    paths = {"model_name_or_path": CHECKPOINTS / "llada", "dataset_name": SHARED / "data/gsm8k_train_1000.jsonl"}
    assert run(f"train --config gsm8k {SMALL} --eval_strategy no", **paths, output_dir=tmp_path) == 0
    assert {"reward", "kl", "clip_ratio/region_mean", "process_reward"} <= set(log_of(tmp_path)[0])
    assert load_model(tmp_path).peft_config["default"].r == 128
    assert torch.cuda.is_available() or "No GPU was found" in capsys.readouterr().out


@needs_shared
@pytest.mark.skipif(not shutil.which("bwrap"), reason="bubblewrap is not installed")
def test_the_kodcode_recipe_trains_on_real_rows(tmp_path):
    paths = {"model_name_or_path": CHECKPOINTS / "llada", "dataset_name": SHARED / "data/kodcode_demo.jsonl"}
    small = "--eval_strategy no --per_device_train_batch_size 2 --num_generations 2"
    assert run(f"train --config kodcode {SMALL} {small}", **paths, output_dir=tmp_path) == 0
    assert log_of(tmp_path)[0]["rewards/tests_passed/mean"] == 0


RECIPES = sorted(path.stem for path in (ROOT / "examples").glob("*.yaml"))


@pytest.mark.parametrize("recipe", [name for name in RECIPES if not name.startswith(("sft", "smollm2", "sorting"))])
def test_a_recipe_has_the_papers_settings(recipe):
    settings = parse_settings(SETTINGS, ["--config", recipe], command="train", description="", example="")
    paper = {"lora_r": 128, "lora_alpha": 64, "learning_rate": 3e-6, "num_iterations": 12, "max_grad_norm": 0.2}
    assert paper.items() <= settings.items() and "process_reward_weight" not in settings
    assert " " not in settings["model_name_or_path"] + settings["output_dir"]
    assert get_task(TaskOptions(task=settings["task"])).rewards()


def test_a_task_is_evaluated_on_its_validation_slice(llada, gsm8k, tmp_path):
    flags = f"train --task gsm8k {SMALL} --validation_size 2 --eval_strategy steps --eval_steps 2"
    assert run(flags, model_name_or_path=llada, dataset_name=gsm8k, output_dir=tmp_path) == 0
    (line,) = (line for line in log_of(tmp_path) if "eval_accuracy" in line)
    assert line["eval_accuracy_low"] <= line["eval_accuracy"] <= line["eval_accuracy_high"] < 1


def test_a_users_own_prompts_reward_and_mixin_need_no_task_and_no_change_to_the_package(llada, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    (tmp_path / "mine.csv").write_bytes("Frage;Stadt\r\nwo 1;Köln\r\nwo 2;Ulm\r\n".encode("utf-16"))
    config = "reward_funcs: custom.brevity\nrollout_mixin: custom.CoolingRollouts\ndataset_columns: {Frage: prompt}\n"
    (tmp_path / "mine.yaml").write_text(config + "learning_rate: 3e-6\neval_strategy: no\nsave_steps: 3\n")
    paths = {"config": tmp_path / "mine.yaml", "dataset_name": tmp_path / "mine.csv", "model_name_or_path": llada}
    assert run(f"train {SMALL} --max_steps 4", **paths, output_dir=tmp_path) == 0
    assert 0.8 < log_of(tmp_path)[0]["rewards/brevity/mean"] < 1
    manifest = json.loads((tmp_path / "checkpoint-3" / "papo_checkpoint.json").read_text())
    assert manifest["cycle"]["sampling"]["temperature"] == 0.75  # half-way through the run


def test_a_dry_run_loads_no_weights_and_prints_the_plan(no_weights, gsm8k, tmp_path, capsys):
    flags = "train --config gsm8k --dry_run --num_processes 2 --eval_strategy no"
    assert run(flags, model_name_or_path=no_weights, dataset_name=gsm8k, output_dir=tmp_path / "run") == 0
    printed = capsys.readouterr().out
    for part in ("0 and 2", "xml_structure: [0.0, 0.125]", "24 rollouts a cycle = 4 prompts", "198  in all"):
        assert part in printed
    assert not (tmp_path / "run").exists()


def broken(completions, **_):
    return [1 / len(completion[0]["content"]) for completion in completions]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--learning_rat 1", "learning_rate"),
        ("--dataset_name {tmp}/absent.jsonl", "absent.jsonl"),
        ("--dataset_name {tmp}/other.jsonl", "question"),
        ("--dataset_name someone/absent", "someone/absent"),
        ("--max_completion_length 4090", "too long"),
        ("--model_name_or_path someone/absent", "could not be reached"),
        ("--model_name_or_path {tmp}/causal", "is causal"),
        ("--model_name_or_path {tmp}/no_mask", "no mask token"),
        ("--use_vllm", "use_vllm=True is not supported"),
        ("--num_generations 5", "divisible"),
        ("--reward_weights 1 2", "reward_weights has 2 entries for 5 rewards"),
        ("--reward_funcs nowhere.reward", "cannot import nowhere"),
        ("--rollout_mixin nowhere.Mixin", "cannot import nowhere"),
        ("--outcome_only_rewards soft_formt", "soft_format"),
        ("--eval_strategy steps --validation_size 0", "no validation rows"),
        ("--output_dir {tmp}/other.jsonl/run", "Cannot write"),
        (f"--dry_run --reward_funcs {__name__}.broken", "'broken' failed on the texts"),
    ],
)
def test_bad_input_gets_one_message_before_weights_load(no_weights, gsm8k, tmp_path, capsys, flags, message):
    write_rows(tmp_path / "other.jsonl", [{"text": "a", "answer": "1"}])
    GPT2Config().save_pretrained(tmp_path / "causal")
    edited(no_weights, tmp_path / "no_mask", drop=("mask_token_id",))
    base = f"train --config gsm8k --eval_strategy no --model_name_or_path {no_weights} --dataset_name {gsm8k}"
    assert run(f"{base} --output_dir {tmp_path}/run {flags.format(tmp=tmp_path)}") == 2
    (line,) = (line for line in capsys.readouterr().err.splitlines() if not line.startswith("warning"))
    assert line.startswith("trl-papo train: error: ") and message in line


@pytest.mark.parametrize("chat", [False, True], ids=["plain", "chat"])
def test_sft_teaches_a_response_and_where_it_stops(checkpoint, tmp_path, chat):
    pairs = {"one": "1", "three": "12345"}
    prompts = [[{"role": "user", "content": text}] if chat else text for text in pairs]
    rows = [{"prompt": prompt, "completion": answer} for prompt, answer in zip(prompts, pairs.values(), strict=True)]
    flags = "sft --max_steps 100 --learning_rate 1e-2 --per_device_train_batch_size 16 --max_completion_length 8"
    data = write_rows(tmp_path / "pairs.jsonl", rows * 8)
    assert run(flags, model_name_or_path=checkpoint, dataset_name=data, output_dir=tmp_path) == 0
    tokenizer = load_tokenizer(str(tmp_path))
    ids = (tokenizer.apply_chat_template(prompts, add_generation_prompt=True) if chat else tokenizer(prompts)).input_ids
    model = load_model(tmp_path)
    completions = generate(model, ids, SamplingConfig(max_completion_length=8)).completion_ids
    assert completions == [
        [*tokenizer(text).input_ids, end_of_turn(model) if chat else END_OF_TEXT] for text in pairs.values()
    ]


def test_sft_on_a_task_leaves_out_the_rows_that_training_validates_on(llada, tmp_path):
    rows = [{"question": f"q{n}", "answer": f"w\n#### {n}"} for n in range(30)]
    data = {"task": "gsm8k", "dataset_name": write_rows(tmp_path / "a.jsonl", rows)}
    trainer = build_sft_trainer({**data, "model_name_or_path": llada, "output_dir": str(tmp_path)})
    taught = [trainer.processing_class.decode(ids).split("\n")[-2] for ids in trainer.train_dataset["response_ids"]]
    assert taught == [row["answer"].split()[-1] for row in get_task(TaskOptions(**data)).rows("train")]
    assert len(taught) == 27


def test_rl_continues_an_sft_adapter_and_refuses_other_lora_settings(llada, gsm8k, tmp_path, capsys):
    data = write_rows(tmp_path / "s1k.jsonl", rows_of("s1k"))
    flags = "sft --config sft_s1k --max_steps 2 --learning_rate 1e-2 --eval_on_start --validation_size 1"
    assert run(flags, model_name_or_path=llada, dataset_name=data, output_dir=tmp_path / "sft") == 0
    assert any(line.get("eval_loss", 0) > 0 for line in log_of(tmp_path / "sft"))
    paths = {"model_name_or_path": tmp_path / "sft", "dataset_name": gsm8k, "output_dir": tmp_path / "rl"}
    assert run(f"train --config gsm8k {SMALL} --eval_strategy no", **paths) == 2
    assert "lora_alpha=64 disagrees with the loaded adapter's 256" in capsys.readouterr().err
    assert run(f"train --task gsm8k {SMALL} --use_peft --beta 0.1 --reward_funcs tests.tiny.digits", **paths) == 0
    before, after = (load_file(tmp_path / name / "adapter_model.safetensors") for name in ("sft", "rl"))
    assert before.keys() == after.keys()
    assert all(0 < (after[name] - before[name]).abs().max() < 1e-4 for name in before)


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys, trl_papo.cli.main as m\ntry: m.main(['--help'])\nexcept SystemExit: print('torch' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "generate" in printed and printed.endswith("False\n")


def test_a_stored_run_that_trained_on_repeats_of_its_validation_rows_resumes(llada, tmp_path, monkeypatch, capsys):
    rows = write_rows(tmp_path / "a.jsonl", [{"question": f"q{n % 10}", "answer": n % 10} for n in range(30)])
    flags = f"train --task gsm8k {SMALL} --validation_size 2 --save_steps 1 --resume_from_checkpoint true"
    paths = {"model_name_or_path": llada, "dataset_name": rows, "output_dir": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(type(get_task(TaskOptions("gsm8k"))), "problem", lambda _, row: id(row))
        assert run(flags, **paths) == 0
    assert run(f"{flags} --max_steps 3", **paths) == 0
    assert "resumes as it began" in capsys.readouterr().err


def test_a_stored_run_that_never_read_its_system_column_goes_on_so(llada, tmp_path, monkeypatch, capsys):
    chats = [{"prompt": [{"role": "user", "content": f"q{n}"}], "system": "Be brief."} for n in range(12)]
    flags = f"train {SMALL} --reward_funcs tests.tiny.digits --validation_size 2 --resume_from_checkpoint true"
    paths = {"dataset_name": write_rows(tmp_path / "a.jsonl", chats), "output_dir": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("trl_papo.tasks.own_prompts.with_system", lambda messages, *_: messages)
        assert run(f"{flags} --save_steps 1", model_name_or_path=llada, **paths) == 0
    assert run(f"{flags} --max_steps 3", model_name_or_path=llada, **paths) == 0
    assert "only the roles and texts" in capsys.readouterr().err
    assert run("eval --dry_run", model_name_or_path=tmp_path / "run") == 0
    assert "| user" in (shown := capsys.readouterr().out) and "brief" not in shown


@pytest.mark.parametrize("family", FURTHER)
def test_sft_teaches_the_further_families(checkpoints, tmp_path, family):
    test_sft_teaches_a_response_and_where_it_stops(checkpoints[family], tmp_path, chat=True)
