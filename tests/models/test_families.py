import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoTokenizer,
    BertConfig,
    BertForSequenceClassification,
    GPT2Config,
    RobertaConfig,
    RobertaForMaskedLM,
)

from tests.sampling import literal
from tests.shared import CHECKPOINTS
from tests.tiny import END_OF_TEXT, MASK, PROMPTS, STOPS, VOCABULARY
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.errors import PapoError
from trl_papo.models import SpecialTokens, family_of, load_tokenizer, special_tokens
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.scoring.policy import Policy, States

DECODERS = [
    "llada",
    "sdar",
    "dream",
    "llada2-moe",
    "llada-moe",
    "sdar-moe",
    "a2d-qwen3-mdlm",
    "a2d-qwen3-bd3lm",
    "mmada",
]
PUBLISHED_TOKENS = SpecialTokens(mask=255, stops=(254, 253), pad=254)
IDS = torch.tensor([[5, 9, 2, MASK, 7, MASK, MASK, 1, 4]])


def edited(source, target, file="config.json", drop=(), **changes):
    shutil.copytree(source, target, dirs_exist_ok=True)
    saved = json.loads((target / file).read_text())
    (target / file).write_text(json.dumps({k: v for k, v in {**saved, **changes}.items() if k not in drop}))
    return target


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
@pytest.mark.parametrize("family", DECODERS)
def test_logits_equal_the_familys_own_alone_and_beside_padding(family, attention):
    folder = CHECKPOINTS / family
    model, expected = load_model(folder, attn_implementation=attention), load_file(folder / "expected.safetensors")
    torch.testing.assert_close(model(expected["input_ids"]).logits, expected["logits"], atol=1e-4, rtol=0)
    ids, mask = left_pad([expected["input_ids"][0].tolist(), [1] * (expected["input_ids"].shape[1] + 3)], 254, "cpu")
    torch.testing.assert_close(model(ids, mask.long()).logits[0, 3:], expected["logits"][0], atol=1e-4, rtol=0)
    assert special_tokens(model) == PUBLISHED_TOKENS


@pytest.mark.parametrize("auto", [AutoModel, AutoModelForCausalLM])
@pytest.mark.parametrize("family", DECODERS)
def test_existing_loading_lines_give_our_model_and_ask_nothing(family, auto, monkeypatch):
    monkeypatch.setattr("builtins.input", lambda *_: pytest.fail("asked on standard input"))
    folder = CHECKPOINTS / family
    expected = load_file(folder / "expected.safetensors")
    for options in ({"trust_remote_code": True}, {}):
        logits = auto.from_pretrained(folder, **options)(expected["input_ids"]).logits
        torch.testing.assert_close(logits, expected["logits"], atol=1e-4, rtol=0)
        assert AutoTokenizer.from_pretrained(folder, **options).eos_token_id in (253, 254)


@pytest.mark.parametrize("family", DECODERS)
def test_saving_writes_the_published_layout(family, tmp_path):
    folder = CHECKPOINTS / family
    load_model(folder).save_pretrained(tmp_path)
    torch.testing.assert_close(*(load_file(path / "model.safetensors") for path in (tmp_path, folder)), atol=0, rtol=0)
    saved, published = (json.loads((path / "config.json").read_text()) for path in (tmp_path, folder))
    unsaved = (
        "transformers_version",
        *["architectures", "tie_word_embeddings"] * (family in ("llada-moe", "mmada")),
        "attn_implementation",
        "use_cache",
    )
    assert {key: saved.get(key) for key in published if key not in unsaved} == {
        key: value for key, value in published.items() if key not in unsaved
    }


@pytest.mark.every_family
def test_saving_and_loading_changes_no_logit_or_special_token_even_without_the_tokenizer(checkpoint, tmp_path):
    model = load_model(checkpoint)
    model.save_pretrained(tmp_path, max_shard_size="20KB")
    again = load_model(tmp_path)
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    assert torch.equal(again(IDS).logits, model(IDS).logits)
    known = SpecialTokens(MASK, STOPS, END_OF_TEXT) if model.config.vocab_size == VOCABULARY else PUBLISHED_TOKENS
    if model.config.model_type == "nemotron_labs_diffusion":  # it has no end of text but that of a turn
        known = SpecialTokens(255, (253,), 253)
    assert special_tokens(again) == special_tokens(model) == known


def test_a_16_bit_checkpoint_with_no_dtype_key_stays_in_16_bits(llada, tmp_path):
    load_model(llada, dtype="bfloat16").save_pretrained(tmp_path / "a", max_shard_size="20KB")
    model = load_model(edited(tmp_path / "a", tmp_path / "b", drop=("dtype", "torch_dtype")))
    assert model.dtype == torch.bfloat16
    assert not list(model.buffers())  # DeepSpeed would round rotary frequencies that were kept in one
    assert len(generate(model, PROMPTS, SamplingConfig(max_completion_length=4, temperature=1.0)).completion_ids) == 5


def test_dreams_tokenizer_loads_without_its_hub_code(checkpoints, tmp_path):
    folder = edited(checkpoints["dream"], tmp_path)
    (folder / "tokenizer.json").unlink()
    (folder / "vocab.json").write_text(json.dumps({"a": 0, "b": 1, "ab": 2, "<|endoftext|>": 3}))
    (folder / "merges.txt").write_text("#version: 0.2\na b\n")
    named = {
        "tokenizer_class": "DreamTokenizer",
        "auto_map": {"AutoTokenizer": ["tokenization_dream.DreamTokenizer", None]},
    }
    (folder / "tokenizer_config.json").write_text(json.dumps(named))
    assert load_tokenizer(str(folder))("aba").input_ids == [2, 0]
    assert AutoTokenizer.from_pretrained(folder, trust_remote_code=True)("aba").input_ids == [2, 0]


def test_flash_attention_falls_back_to_sdpa_with_a_warning(llada):
    with pytest.warns(UserWarning, match="using 'sdpa'"):
        assert load_model(llada, attn_implementation="flash_attention_2").config._attn_implementation == "sdpa"


def test_roberta_counts_positions_its_own_way_in_a_ragged_batch():
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
    config = RobertaConfig(
        **sizes, vocab_size=VOCABULARY, pad_token_id=0, initializer_range=0.3, max_position_embeddings=17
    )
    config.mask_token_id, config.eos_token_id = MASK, list(STOPS)
    model = RobertaForMaskedLM(config).eval()
    ours = generate(model, PROMPTS, SamplingConfig(max_completion_length=8)).completion_ids
    assert ours == [literal.denoise(model, prompt, 8, 8, 2)[1] for prompt in PROMPTS]
    with pytest.raises(PapoError, match="16 positions"):
        generate(model, PROMPTS, SamplingConfig(max_completion_length=9))


@pytest.mark.parametrize("cfg_scale", [0.0, 1.0])
@pytest.mark.parametrize("block", [1, 2, 4])
@pytest.mark.parametrize("family", ["sdar", "converted"])
def test_a_block_model_scores_masks_in_many_blocks_each_after_clean_blocks(checkpoints, family, block, cfg_scale):
    model = load_model(checkpoints[family], block_length=block)
    generator = torch.Generator().manual_seed(0)
    targets = torch.randint(30, (len(PROMPTS), 11), generator=generator)
    masked = torch.rand(targets.shape, generator=generator) < 0.5
    states = States(*left_pad(PROMPTS, 0, "cpu"), targets.masked_fill(masked, MASK), targets, masked, synthetic=True)
    ours, _ = Policy(model, family_of(model.config), MASK, block, cfg_scale=cfg_scale).log_probs(states)
    for row, k in masked.nonzero().tolist():
        start = max(0, k - (len(PROMPTS[row]) + k) % block)
        canvas = targets[row, :start].tolist() + states.canvas[row, start:].tolist()
        wanted = literal.logits_of(model, PROMPTS[row], canvas, cfg_scale)[k].log_softmax(-1)[targets[row, k]]
        torch.testing.assert_close(ours[row, k], wanted, atol=1e-4, rtol=0)


def test_sdars_block_length_comes_from_its_config_or_its_name_and_another_one_warns(checkpoints, tmp_path):
    named = edited(checkpoints["sdar"], tmp_path / "SDAR-8B-Chat-b32", drop=("block_length",))
    assert load_model(named).config.block_length == 32
    load_model(named).save_pretrained(tmp_path / "renamed")
    model = load_model(tmp_path / "renamed")
    assert model.config.block_length == 32
    with pytest.warns(UserWarning, match="block_length=4 differs from the 32"):
        generate(model, PROMPTS, SamplingConfig(max_completion_length=4, block_length=4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_type": "a2d-llama"}, "only a2d-qwen3"),
        ({"model_type": "novel"}, "needs hub code"),
        ({"alibi": True}, "alibi=True"),
        ({"n_layers": 3}, "lacks 9 weights"),
        ({"n_layers": 1}, "has no place for 9 weights"),
        ({"mlp_hidden_size": 40}, "another shape than its config for 6 weights"),
    ],
    ids=str,
)
def test_a_checkpoint_that_cannot_be_run_is_refused_with_the_reason(llada, tmp_path, changes, message):
    with pytest.raises(PapoError, match=message):
        load_model(edited(llada, tmp_path, **changes))


def test_a_causal_model_is_refused_before_its_weights_are_looked_for(tmp_path):
    GPT2Config().save_pretrained(tmp_path)
    with pytest.raises(PapoError, match="'gpt2' model is causal"):
        load_model(tmp_path)


def test_an_encoder_saved_with_another_head_is_refused(tmp_path):
    config = BertConfig(vocab_size=9, hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8)
    BertForSequenceClassification(config).save_pretrained(tmp_path)
    with pytest.raises(PapoError, match="another head"):
        load_model(tmp_path)


def test_a_model_with_no_mask_token_is_refused_unless_one_is_given(llada, tmp_path):
    model = load_model(edited(llada, tmp_path, drop=("mask_token_id",)))
    with pytest.raises(PapoError, match="no mask token"):
        generate(model, PROMPTS)
    assert generate(model, PROMPTS, SamplingConfig(max_completion_length=4, mask_token_id=MASK)).special.mask == MASK


def test_missing_and_damaged_files_are_named(llada, tmp_path):
    for path, message in (
        (tmp_path / "no", "does not exist"),
        (tmp_path, "holds no model"),
        ("a/b", "could not be reached"),
    ):
        with pytest.raises(PapoError, match=message):
            load_model(path)
    save_file({"x": torch.zeros(99)}, weights := edited(llada, tmp_path) / "model.safetensors")
    weights.write_bytes(weights.read_bytes()[:200])
    with pytest.raises(PapoError, match="Cannot read the weights"):
        load_model(tmp_path)
