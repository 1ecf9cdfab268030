"""Beside its weights, a trained model has its base's own files, changed only where training changed them."""

import shutil
from pathlib import Path

import pytest
from peft import LoraConfig, PeftConfig
from peft.tuners.tuners_utils import check_target_module_exists
from safetensors.torch import load_file
from tokenizers import normalizers
from transformers import AutoConfig, AutoModel

from tests.handover.support import (
    adapter_of,
    assert_same_logits,
    changed_files,
    changed_keys,
    edit,
    merged,
    published,
    read,
    weights_in,
)
from tests.tiny import make_trainer
from trl_papo import load_model
from trl_papo.errors import PapoError
from trl_papo.models import load_tokenizer, special_tokens


def saved(model, folder="run", **settings):
    trainer = make_trainer(model, folder, **{"block_length": None, **settings})
    trainer.save_model()
    return Path(folder)


def assert_fit_for_transformers_4(folder):
    settings = read(Path(folder, "tokenizer_config.json"))
    assert settings["tokenizer_class"] == "PreTrainedTokenizerFast" and "extra_special_tokens" not in settings


def test_a_run_its_checkpoint_and_their_merges_have_the_bases_files_to_the_byte():
    base = published("llada")
    trainer = make_trainer(str(base), "run", max_steps=1, max_completion_length=4, save_strategy="steps", save_steps=1)
    trainer.train()
    trainer.save_model()
    for folder in ("run", "run/checkpoint-1", merged("run/checkpoint-1"), merged(adapter_of(base), "from-adapter")):
        assert changed_files(base, folder) == set()
        assert len({Path(folder, name).stat().st_mode for name in ("model.safetensors", "config.json")}) == 1
    assert changed_files(base, saved(str(base), "lora", peft_config=LoraConfig())) == {
        *("config.json", "generation_config.json")  # an adapter has neither
    }


@pytest.mark.parametrize(("family", "key"), [("sdar", "block_length"), ("fast-dllm-v2", "bd_size")])
@pytest.mark.filterwarnings("ignore:block_length=8 differs")
def test_a_new_block_length_is_the_only_change(family, key):
    base = published(family)
    folder = merged(saved(str(base), block_length=8, max_completion_length=8, peft_config=LoraConfig()))
    assert changed_files(base, folder) == {"config.json"} and changed_keys(base, folder) == {key: 8}


def test_tokens_a_template_and_a_config_that_a_script_changed_are_in_every_file_that_has_them():
    base = published("llada")
    (base / "special_tokens_map.json").write_text('{"eos_token": "<|endoftext|>"}')
    (base / "added_tokens.json").write_text("{}")
    model, tokenizer = load_model(base, rms_norm_eps=0.1), load_tokenizer(base)
    tokenizer.add_special_tokens({"eos_token": "<done>", "extra_special_tokens": ["<plan>"]})
    tokenizer.chat_template = "<plan>" + tokenizer.chat_template
    model.resize_token_embeddings(len(tokenizer))
    folder = merged(saved(model, processing_class=tokenizer))

    assert changed_keys(base, folder) == {"vocab_size": 258, "embedding_size": 258, "rms_norm_eps": 0.1}
    assert tokenizer.eos_token_id in changed_keys(base, folder, "generation_config.json")["eos_token_id"]
    wanted = {"eos_token", "additional_special_tokens", "chat_template"}
    assert changed_keys(base, folder, "tokenizer_config.json").keys() == wanted
    assert read(folder / "special_tokens_map.json")["eos_token"] == "<done>"
    assert read(folder / "added_tokens.json") == {text: tokenizer.vocab[text] for text in ("<done>", "<plan>")}
    assert load_tokenizer(folder)("a<plan><done>").input_ids == tokenizer("a<plan><done>").input_ids
    assert special_tokens(load_model(folder)) == special_tokens(model)


def test_a_tokenizer_that_is_no_edit_of_the_bases_keeps_none_of_its_files():
    tokenizer = load_tokenizer(base := published("dream"))
    tokenizer.backend_tokenizer.normalizer = normalizers.Replace("b", "a")
    folder = saved(str(base), processing_class=tokenizer)
    assert_fit_for_transformers_4(folder)
    assert not (folder / "vocab.json").exists() and len(set(load_tokenizer(folder)("ab").input_ids)) == 1


def test_a_model_with_no_files_is_saved_for_transformers_4_too():
    config = AutoConfig.from_pretrained(base := published("dream"))
    config.name_or_path, config.auto_map, config.rope_parameters = "", {}, {"rope_theta": 50.0}
    (tokenizer := load_tokenizer(base)).add_special_tokens({"extra_special_tokens": ["<|im_start|>"]})
    folder = merged(saved(AutoModel.from_config(config), processing_class=tokenizer))
    assert_fit_for_transformers_4(folder)
    assert read(folder / "config.json")["rope_theta"] == 50
    assert "opens only with trl-papo" in (folder / "README.md").read_text()


def test_a_run_of_an_earlier_release_gets_its_bases_files_back_or_a_word_on_what_is_missing(capsys):
    base = published("llada")
    make_trainer(str(base), "run", max_steps=1, max_completion_length=4).train()
    load_model(base).save_pretrained("run")
    load_tokenizer(base).save_pretrained("run")
    assert changed_files(base, merged("run")) == set()
    shutil.rmtree(base)
    assert_fit_for_transformers_4(merged("run", "without"))
    assert "code is missing: its config names configuration_llada.py" in capsys.readouterr().err
    assert_same_logits("without", "run")


def test_a_users_scripts_in_a_runs_folder_do_not_travel():
    run = Path("run")
    trainer = make_trainer(str(base := published("llada")), run, max_steps=1, max_completion_length=4)
    trainer.train()
    trainer.save_model()
    (run / "reward.py").write_text("private")
    assert changed_files(base, folder := merged(run)) == set() and not (folder / "reward.py").exists()


@pytest.mark.parametrize("targets", [None, "all-linear", r"(?i).*\.(UP|down)_proj"])
@pytest.mark.filterwarnings("ignore:The LoRA targets")
def test_an_adapter_selects_in_the_familys_own_class_just_what_it_has_weights_for(targets):
    base, config = published("llada2-moe"), LoraConfig(r=2, target_modules=targets, task_type="CAUSAL_LM")
    stored = PeftConfig.from_pretrained(folder := saved(str(base), peft_config=config))
    modules = {name.removesuffix(".weight") for name in weights_in(base)}
    held = {name.split(".", 2)[2].split(".lora_")[0] for name in load_file(folder / "adapter_model.safetensors")}
    assert {name for name in modules if check_target_module_exists(stored, name)} == held
    assert stored.task_type is None and stored.auto_mapping["parent_library"] == "transformers"
    assert "PeftModel.from_pretrained(base, path)" in (folder / "README.md").read_text()
    if targets != "all-linear":
        make_trainer(str(folder), "again", peft_config=config, block_length=None)  # the settings still agree with it


def test_an_adapter_with_an_earlier_releases_targets_opens_and_resumes():
    base, settings = str(published("llada2-moe")), {"save_strategy": "steps", "save_steps": 1, "block_length": None}
    config = LoraConfig(target_modules=["dense", "up_proj"], modules_to_save=["down_proj"])
    with pytest.warns(UserWarning, match="do not reach the routed"):
        trainer = make_trainer(base, "run", peft_config=config, max_completion_length=4, **settings)
    trainer.train()
    edit("run/checkpoint-1/adapter_config.json", target_modules=["dense", "up_proj"], modules_to_save=["down_proj"])
    assert_same_logits(merged("run/checkpoint-1"), "run/checkpoint-1")
    trainer.train("run/checkpoint-2")
    trainer.train("run/checkpoint-1")


def test_the_card_of_an_adapter_on_stacked_experts_says_to_merge():
    config = LoraConfig(target_modules=["q_proj"], target_parameters=["experts.down_proj"])
    text = (saved(str(published("sdar-moe")), peft_config=config) / "README.md").read_text()
    assert "trl-papo merge" in text and "PeftModel" not in text


def test_a_checkpoint_whose_config_leaves_the_mask_to_the_tokenizer_resumes_with_no_other():
    base = str(published("sdar"))
    settings = {"max_completion_length": 4, "save_strategy": "steps", "save_steps": 1}
    make_trainer(base, "run", max_steps=1, **settings).train()
    assert "mask_token_id" not in read("run/checkpoint-1/config.json")
    with pytest.raises(PapoError, match="mask_token_id=255"):
        make_trainer(base, "run", mask_token_id=7, **settings).train("run/checkpoint-1")
