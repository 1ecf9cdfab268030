"""What is odd but legal works, and what is not gets an error that names it."""

from pathlib import Path

import numpy as np
import pytest
import torch
from datasets import Dataset
from peft import LoraConfig

from tests.tiny import END_OF_TEXT, PROMPTS, digits, logged, make_trainer, prompts
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.errors import PapoError
from trl_papo.models import load_tokenizer

SMALL = SamplingConfig(max_completion_length=8, block_length=4)


def test_paths_and_tuples_serve_as_strings_and_lists(llada, tmp_path):
    trainer = make_trainer(Path(llada), tmp_path, (digits,))
    trainer.train()
    assert logged(trainer, "rewards/digits/mean")


def test_numpys_numbers_serve_as_pythons(llada, tmp_path):
    numbers = {"max_completion_length": np.int64(8), "learning_rate": np.float32(0.5), "reward_weights": np.ones(1)}
    trainer = make_trainer(llada, tmp_path, outcome_only_rewards="digits", process_reward_weight=0, **numbers)
    trainer.train()
    trainer.save_state()
    assert logged(trainer, "learning_rate")[0] == 0.5


@pytest.mark.parametrize("column", ["answer", "labels", "input_ids", "advantages", "image"])
def test_a_column_of_any_other_name_reaches_the_reward(llada, column, tmp_path):
    def reward(**columns):
        return [float(cell is None) for cell in columns[column]]

    trainer = make_trainer(llada, tmp_path, reward, train_dataset=prompts().add_column(column, [None] * 8))
    trainer.train()
    assert logged(trainer, "reward") == [1.0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_dataset": prompts().add_column("completions", ["a"] * 8)}, "column 'completions'"),
        ({"train_dataset": [{"prompt": "a"}]}, "must be a Dataset"),
        ({"train_dataset": Dataset.from_list([{"prompt": [{"content": "a"}]}])}, "Row 1 .* messages"),
        ({"rewards": [digits, 0.5]}, "reward_funcs must hold"),
        ({"outcome_only_rewards": [digits]}, "takes the rewards' names"),
        ({"rollout_mixin": object}, "must be text"),
        ({"peft_config": LoraConfig(target_modules="*q_proj")}, "PEFT cannot put"),
        ({"model": 3}, "model must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_work_is_named(llada, arguments, message, tmp_path):
    with pytest.raises(PapoError, match=message):
        make_trainer(**{"model": llada, "output_dir": tmp_path, **arguments})


def test_a_reward_that_ranks_is_warned_of_and_gets_whole_groups_once_it_scores_outcomes_only(llada, tmp_path, recwarn):
    groups = []

    def ranked(completions, row, **_):
        groups.extend(torch.tensor(row).view(-1, 4).tolist())
        return torch.tensor(digits(completions)).view(-1, 4).argsort().argsort().flatten().tolist()

    with pytest.warns(UserWarning, match=r"\['ranked'\] will also score.*outcome_only_rewards"):
        make_trainer(llada, tmp_path, [ranked, "xml_structure"])
    make_trainer(llada, tmp_path, [digits, ranked], outcome_only_rewards=["ranked"]).train()
    assert [len(set(group)) for group in groups] == [1]
    make_trainer(llada, tmp_path, outcome_only_rewards=[])
    make_trainer(llada, tmp_path, algorithm="diffu_grpo")
    assert not [warning for warning in recwarn if "outcome_only_rewards" in str(warning.message)]


@pytest.mark.filterwarnings("ignore:The prompts begin or end")
@pytest.mark.parametrize("side", ["left", "right"])
def test_generate_leaves_out_a_tokenizers_padding(checkpoint, side):
    model, tokenizer, texts = load_model(checkpoint), load_tokenizer(checkpoint), ["1+1", "what is 12*3"]
    alone = generate(model, tokenizer(texts).input_ids, SMALL).completion_ids
    batch = tokenizer(texts, padding=True, padding_side=side, return_tensors="pt")
    assert generate(model, batch, SMALL).completion_ids == alone
    assert generate(model, batch.input_ids, SMALL).completion_ids == alone


def test_an_opening_token_that_is_also_the_padding_stays(llada):
    rows = [[END_OF_TEXT, *PROMPTS[1]]] * 2
    assert generate(load_model(llada), rows, SMALL).prompt_ids.tolist() == rows


@pytest.mark.parametrize("given", ["1+1", ["1+1"], [5, 9], [[0.5]]], ids=repr)
def test_generate_says_what_it_takes(llada, given):
    with pytest.raises(PapoError, match="list of token ids"):
        generate(load_model(llada), given, SMALL)
