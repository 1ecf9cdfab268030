"""A real causal model is converted, trained and merged, and then runs without this package."""

import pytest
import torch

from tests.models.alone import completions_alone
from tests.pretrained import download
from tests.rows import write_rows
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.cli.main import main
from trl_papo.models import load_tokenizer, special_tokens

QUESTIONS = [
    "What is the capital of France?",
    "Hi",
    "What is 7 + 1?",
    "Tom has 12 apples and eats 5 of them. How many are left?",
    "Write one sentence about the sea.",
]


@pytest.mark.journey
def test_a_converted_and_trained_smollm2_gives_our_completions_with_transformers_alone(tmp_path, monkeypatch, capsys):
    name = download("HuggingFaceTB/SmolLM2-135M-Instruct", "AutoModelForCausalLM")
    monkeypatch.chdir(tmp_path)
    rows = [{"question": f"What is {n} + 1?", "answer": f"{n} + 1 = {n + 1}.\n#### {n + 1}"} for n in range(40)]
    write_rows(tmp_path / "rows.jsonl", rows)
    for command in (
        f"convert --model_name_or_path {name} --block_length 4 --dtype float32 --output_dir converted",
        "sft --model_name_or_path converted --task gsm8k --dataset_name rows.jsonl --use_peft --learning_rate 2e-3 "
        "--max_steps 6 --per_device_train_batch_size 2 --gradient_accumulation_steps 1 --save_strategy no "
        "--output_dir sft",
        "merge --model_name_or_path sft --output_dir merged",
    ):
        assert main(command.split()) == 0, capsys.readouterr().err

    chats = [[{"role": "user", "content": question}] for question in QUESTIONS]
    prompts = load_tokenizer("merged").apply_chat_template(chats, add_generation_prompt=True).input_ids
    before, model = (load_model(folder, dtype=torch.float32) for folder in ("converted", "merged"))
    untrained, wanted = (
        generate(each, prompts, SamplingConfig(max_completion_length=22)).completion_ids for each in (before, model)
    )
    stops = special_tokens(model).stops
    assert completions_alone(tmp_path / "merged", chats, stops, max_new_tokens=22) == wanted != untrained
