"""`sft`, `train`, `eval`, `generate` and `lm_eval` give the model the same ids for the same row and run."""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from PIL import Image

from tests.journeys.commands import command
from tests.models.test_prompts import calls, says, tool, with_template
from tests.rows import write_rows
from tests.shared import CHECKPOINTS
from tests.tiny import write_checkpoint
from trl_papo.models import load_tokenizer

pytestmark = pytest.mark.journey

STEP = {"max_steps": 1, "validation_size": 0, "report_to": "none"}
REWARD = {"reward_funcs": "tests.tiny.digits", "max_completion_length": 4}
GROUP = {"num_generations": 2, "per_device_train_batch_size": 2, "shuffle_dataset": False}
NO_THOUGHT = {"enable_thinking": False}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", list(sys.argv))


def first_pass(*words, **settings):
    """Gives the ids with which the command first calls the model's embeddings."""
    with patch("torch.nn.functional.embedding", wraps=torch.nn.functional.embedding) as embedding:
        command(*words, **settings)
    return embedding.call_args_list[0].args[0].flatten().tolist()


def thinking_model():
    folder = str(write_checkpoint("a2d_mdlm", Path("mdlm")))
    (tokenizer := with_template(folder, "qwen3")).save_pretrained(folder)
    return folder, tokenizer


def taught_and_trained(model, rows, *, of_sft, **settings):
    """Only `sft` is told `of_sft`. It reads the first row, and the others begin with that."""
    taught = write_rows(Path("taught.jsonl"), [rows[0] | {"completion": [says("assistant", "7")]}])
    data = write_rows(Path("rows.jsonl"), rows)
    of_sft |= {"model_name_or_path": model, "dataset_name": taught, "output_dir": "sft", **STEP, **settings}
    of_train = {"model_name_or_path": "sft", "dataset_name": data, **REWARD, **STEP, **GROUP, **settings}
    assert "checks passed" in command("train", **of_train | {"model_name_or_path": model}, dry_run=True)
    return {
        "sft": first_pass("sft", **of_sft, max_completion_length=64),  # so long that some token is masked
        "train": first_pass("train", **of_train, output_dir="run"),
        "eval": first_pass("eval", model_name_or_path="run", dataset_name=data, limit=1),
    }


def assert_all_begin_with(wanted, fed, tokenizer):
    reply = {tokenizer.mask_token_id, *tokenizer("7", add_special_tokens=False).input_ids}
    reply.add(json.loads(Path("run/config.json").read_text()).get("mask_token_id"))
    for name, ids in fed.items():
        assert ids[: len(wanted)] == wanted and ids[len(wanted)] in reply, name


def test_the_five_commands_feed_the_prompt_that_sft_taught():
    pytest.importorskip("lm_eval")
    model, tokenizer = thinking_model()
    chat = [says("user", "What is 3 + 4?")]
    fed = taught_and_trained(model, [{"prompt": chat}], of_sft={"chat_template_kwargs": json.dumps(NO_THOUGHT)})
    fed["generate"] = first_pass("generate", model_name_or_path="run", prompt=chat[0]["content"])
    task = {"task": "sums", "dataset_path": "json", "test_split": "test", "output_type": "generate_until"}
    task |= {"dataset_kwargs": {"data_files": {"test": "rows.jsonl"}, "cache_dir": "cache"}, "doc_to_target": "{{7}}"}
    task |= {"doc_to_text": "{{prompt[0].content}}", "generation_kwargs": {"until": [], "max_gen_toks": 4}}
    Path("sums.yaml").write_text(json.dumps(task))
    usual = ("--apply_chat_template", "--trust_remote_code", "--batch_size", "auto", "--device", "cpu")
    fed["lm_eval"] = first_pass("lm_eval", *usual, model_args="pretrained=run", tasks="sums.yaml")
    wanted = tokenizer.apply_chat_template(chat, add_generation_prompt=True, **NO_THOUGHT).input_ids
    assert_all_begin_with(wanted, fed, tokenizer)


def test_a_rows_tools_calls_and_arguments_are_fed_as_the_file_has_them():
    model, tokenizer = thinking_model()

    def row(name, **arguments):
        call = says("assistant", reasoning_content="I must look.", tool_calls=calls(name, **arguments))
        tools = [tool(name, **{key: {"type": "number", "default": None} for key in arguments})]
        return {"prompt": [says("user", "Go."), call, says("tool", "7")], "tools": tools}

    # A table of Arrow's would give the first row an `a`, put `b` before `c`, and make its 1 a 1.0.
    rows = [row("f", c=0.3, b=1, d=None) | {"chat_template_kwargs": NO_THOUGHT}, row("g", a=2, b=2.5, c="text")]
    chat, tools = rows[0]["prompt"], rows[0]["tools"]
    wanted = tokenizer.apply_chat_template(chat, tools, add_generation_prompt=True, **NO_THOUGHT).input_ids
    assert_all_begin_with(wanted, taught_and_trained(model, rows, of_sft={}), tokenizer)


def test_a_picture_takes_its_marks_place_in_every_command():
    model = str(write_checkpoint("mmada", Path("mmada")))
    Image.new("RGB", (20, 16), "teal").save("a.png")
    rows = [{"prompt": [says("user", "Is <image> red?")], "image": "a.png"}]
    fed = taught_and_trained(model, rows, of_sft={}, image_encoder=CHECKPOINTS / "magvitv2")
    ids = first_pass("generate", model_name_or_path="run", prompt="Is <image> red?", image="a.png")
    wanted, tokenizer = ids[:-4], load_tokenizer(model)
    assert_all_begin_with(wanted, fed, tokenizer)
    text = tokenizer.decode([token for token in wanted if token < len(tokenizer)])
    assert "[user]\nIs <|reserved_token_5|><|reserved_token_0|><|reserved_token_1|> red?" in text


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("name", ["sft", "train"])
def test_a_text_model_is_not_trained_on_a_tasks_pictures_in_silence(llada, name):
    data = write_rows(Path("rows.jsonl"), [{"question": "How many?", "answer": "So\n#### 1", "image": "a.png"}])
    sizes = {"max_completion_length": 4} | (GROUP if name == "train" else {})
    said = command(name, model_name_or_path=llada, task="gsm8k", dataset_name=data, output_dir="run", **STEP, **sizes)
    assert "1 of 1 rows have a picture" in said


@pytest.mark.filterwarnings("always")
def test_nor_is_it_scored_in_silence_on_the_rows_that_its_run_held_out(llada):
    rows = [{"question": f"Is it {n}?", "answer": "So\n#### 1", "image": "a.png"} for n in range(3)]
    data = {"task": "gsm8k", "dataset_name": write_rows(Path("rows.jsonl"), rows), "validation_size": 1}
    command("sft", model_name_or_path=llada, **STEP | data, output_dir="run")
    assert "3 of 3 rows have a picture" in command("eval", model_name_or_path="run", dry_run=True)
