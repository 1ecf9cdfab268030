"""Fast-dLLM v2 against the outputs of its own code."""

import json

import pytest
import torch
from peft import LoraConfig
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModel

from tests.models.test_families import edited
from tests.shared import CHECKPOINTS, SHARED, needs_shared
from tests.spy import Spy, assert_on_policy
from tests.tiny import kl_for, make_trainer
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.algorithms import ALGORITHMS
from trl_papo.models import special_tokens
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.layers.frame import left_pad

FOLDER = CHECKPOINTS / "fast-dllm-v2"


@pytest.fixture(scope="module")
def expected():
    return load_file(FOLDER / "expected.safetensors")


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_logits_equal_its_own_beside_padding(expected, attention):
    ids, mask = left_pad([*expected["input_ids"].tolist(), [1] * 43], 254, "cpu")
    logits = AutoModel.from_pretrained(FOLDER, attn_implementation=attention)(ids, mask.long()).logits
    torch.testing.assert_close(logits[:2, 3:], expected["logits"], atol=1e-4, rtol=0)


@pytest.mark.parametrize(("kind", "sub_block_length"), [("completion", None), ("whole_block_completion", 16)])
def test_greedy_completions_equal_its_own_alone_and_in_a_ragged_batch(expected, kind, sub_block_length):
    model = load_model(FOLDER)
    prompts, wanted = ([expected[f"{name}_{i}"].tolist() for i in range(3)] for name in ("prompt", kind))

    def complete(batch, length):
        config = SamplingConfig(max_completion_length=length, sub_block_length=sub_block_length)
        return generate(model, batch, config).completion_ids

    assert [complete([prompt], len(own))[0] for prompt, own in zip(prompts, wanted, strict=True)] == wanted
    assert [ours[: len(own)] for ours, own in zip(complete(prompts, 33), wanted, strict=True)] == wanted


def test_the_undeclared_mask_is_found_and_the_end_of_turn_is_not_taken_for_the_end_of_text(tmp_path):
    checkpoint, model = Checkpoint.open(FOLDER), load_model(FOLDER)
    model.save_pretrained(tmp_path)  # with no tokenizer
    before_weights = checkpoint.special_tokens(checkpoint.tokenizer(), None)
    for special in (before_weights, special_tokens(model), special_tokens(load_model(tmp_path))):
        assert (special.mask, special.end_of_text, special.end_of_turn) == (255, 254, 253)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_first_ratio_is_1(algorithm, tmp_path):
    settings = {"block_length": None, "max_completion_length": 24, "beta": kl_for(algorithm, 0.1), "learning_rate": 0.0}
    trainer = make_trainer(str(FOLDER), tmp_path, trainer_class=Spy, algorithm=algorithm, max_steps=1, **settings)
    trainer.train()
    assert_on_policy(cycle := trainer._cycle)
    assert (cycle.old_log_probs is not None) == ALGORITHMS[algorithm].uses_old_policy


@pytest.mark.parametrize("peft_config", [None, LoraConfig()], ids=["full", "adapter"])
def test_another_block_length_is_saved_under_its_published_key(peft_config, tmp_path):
    with pytest.warns(UserWarning, match="block_length=4 differs from the 16"):
        make_trainer(str(FOLDER), tmp_path, peft_config=peft_config).save_model()
    assert load_model(tmp_path).config.bd_size == 4
    assert peft_config or "block_length" not in json.loads((tmp_path / "config.json").read_text())


def test_a_config_in_the_spelling_of_transformers_5_keeps_its_rotary_base(tmp_path):
    old = edited(FOLDER, tmp_path / "old", rope_theta=50.0)
    new = edited(FOLDER, tmp_path / "new", drop=("rope_theta",), rope_parameters={"rope_theta": 50.0})
    first, second, published = (load_model(path)(torch.arange(20)[None]).logits for path in (old, new, FOLDER))
    assert torch.equal(first, second) and not torch.allclose(first, published, atol=1e-3)


@needs_shared
def test_the_published_config_builds_a_model_of_its_size():
    with torch.device("meta"):
        model = AutoModel.from_config(AutoConfig.from_pretrained(SHARED / "configs" / "Fast-dLLM-v2-7B.json"))
    assert (model.num_parameters(), model.config.block_length) == (7_615_616_512, 32)  # Qwen2.5-7B's count
