"""Handing a model over: every family, every kind of adapter, the hub, and a merge that is stopped."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from peft import PEFT_TYPE_TO_CONFIG_MAPPING, LoraConfig

from tests.evaluation.conftest import own_folder_and_state  # noqa: F401 - it applies to every test here too
from tests.handover.hub import serving
from tests.handover.support import (
    adapter_of,
    assert_same_logits,
    changed_files,
    changed_keys,
    merged,
    published,
    read,
    weights_in,
)
from tests.journeys.models import PUBLISHED
from tests.models.test_handed_over import LORA_OPTIONS, NAMES, NEEDED_BY_KIND, lora, resized
from tests.rows import write_rows
from tests.tiny import make_trainer
from trl_papo.models import load_tokenizer
from trl_papo.models.adapters.adapter_checks import KINDS

pytestmark = [pytest.mark.journey, pytest.mark.filterwarnings("ignore::UserWarning:peft")]

# What a family's name says of it, or a default, and a merged model under another name must still know.
FROM_THE_NAME = {
    **dict.fromkeys(("sdar", "sdar-moe"), {"block_length": 4}),
    "a2d-qwen3-mdlm": {"attention_rule": "bidirectional"},
    "a2d-qwen3-bd3lm": {"attention_rule": "block_causal", "block_length": 32},
    "nemotron": {"rope_theta": 1000.0},  # as transformers 4 spells it
}
OTHER_FILES = {
    "lumina": {"tokenizer_config.json", "model_index.json"}
}  # its true template, and no pipeline of diffusers


@pytest.mark.parametrize("peft_config", [None, LoraConfig()], ids=["whole", "adapter"])
@pytest.mark.parametrize("family", PUBLISHED)
def test_every_family_changes_only_in_its_weights(family, peft_config):
    base = published(family)
    trainer = make_trainer(str(base), "run", peft_config=peft_config, max_steps=1, block_length=None)
    trainer.train()
    trainer.save_model()
    for folder in [merged("run"), *["run"] * (peft_config is None)]:
        assert changed_keys(base, folder) == FROM_THE_NAME.get(family, {})
        changed = changed_files(base, folder) - OTHER_FILES.get(family, set())
        assert changed <= ({"config.json"} if family in FROM_THE_NAME else set())
        has_stops = (base / "generation_config.json").exists() or family == "lumina"  # its stop is not in its files
        assert Path(folder, "generation_config.json").exists() == has_stops
        assert weights_in(folder).keys() == weights_in(base).keys()
    assert_same_logits("merged", "run")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind in PEFT_TYPE_TO_CONFIG_MAPPING])
def test_each_kind_of_adapter_merges(checkpoints, kind):
    base = checkpoints["dream" if kind == "BEFT" else "llada"]  # it trains biases, which LLaDA has no place for
    settings = {"target_modules": ["q_proj", "v_proj"], **NEEDED_BY_KIND.get(kind, {})}
    assert_same_logits(merged(adapter_of(base, PEFT_TYPE_TO_CONFIG_MAPPING[kind](**settings))), "adapter")


@pytest.mark.parametrize("settings", LORA_OPTIONS, ids=str)
def test_each_option_of_lora_merges(checkpoints, settings):
    if isinstance(start := settings.get("init_lora_weights"), str) and start not in LoraConfig.__doc__:
        pytest.skip("this version of PEFT lacks it")
    assert_same_logits(merged(adapter_of(checkpoints["dream"], lora(**settings))), "adapter")


@pytest.mark.parametrize("family", NAMES)
def test_an_adapter_with_added_tokens_merges(checkpoints, family):
    (query, *ends, _), (model, settings) = NAMES[family], resized(checkpoints[family])
    config = LoraConfig(target_modules=[query], modules_to_save=["cls", ends[0]] if family == "bert" else ends)
    trainer = make_trainer(model, "run", peft_config=config, max_steps=1, **settings)
    trainer.train()
    trainer.save_model()
    assert "trl-papo merge" in Path("run/README.md").read_text()
    assert_same_logits(merged("run"), "run")
    assert load_tokenizer("merged").get_vocab() == settings["processing_class"].get_vocab()


def python(script, **environment):
    result = subprocess.run(
        [sys.executable, "-c", f"from trl_papo.cli.main import main\n{script}"],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    return result.returncode, result.stdout + result.stderr


def test_a_base_and_a_run_on_the_hub_hand_over_what_folders_do(tmp_path):
    base, other = published("llada2-moe"), published("llada2-moe", "other")
    (other / "LICENSE").write_text("Another revision's.")
    write_rows(Path("rows.jsonl"), [{"prompt": f"add {n}", "completion": "1"} for n in range(4)])
    commands = [
        "sft --model_name_or_path makers/tiny --model_revision v1 --dataset_name rows.jsonl --output_dir run "
        "--use_peft --max_steps 1 --system_prompt digits --max_completion_length 4",
        "merge --model_name_or_path run --output_dir merged",
        "merge --model_name_or_path me/run --output_dir from-hub",  # all but the run's folders is served
        "merge --model_name_or_path makers/tiny --model_revision v1 --output_dir plain",
    ]
    script = f"""assert not any(main(each.split()) for each in {commands!r})
from trl_papo.handover.describing import memory_of
assert memory_of("me/run").pick("system_prompt") == {{"system_prompt": "digits"}}"""
    cache = {"HF_HOME": f"{tmp_path}/home", "HF_HUB_CACHE": f"{tmp_path}/cache", "HF_HUB_DISABLE_XET": "1"}
    repositories = {("makers/tiny", "v1"): base, ("makers/tiny", "main"): other, ("me/run", "main"): Path("run")}
    with serving(repositories) as address:
        status, said = python(script, HF_ENDPOINT=address, HF_HUB_OFFLINE="0", NO_PROXY="127.0.0.1", **cache)
    assert status == 0, said
    status, said = python("assert not main('merge --model_name_or_path run --output_dir offline'.split())", **cache)
    assert status == 0, said
    for folder in ("merged", "from-hub", "plain", "offline"):
        assert changed_files(base, folder) == set()
        assert "base_model: makers/tiny" in Path(folder, "README.md").read_text()
    assert f"revision={read('run/adapter_config.json')['revision']!r}" in Path("run/README.md").read_text()
    assert read("from-hub/papo_model.json") == read("merged/papo_model.json")


@pytest.mark.parametrize("number", [15, 9], ids=["SIGTERM", "SIGKILL"])
def test_a_merge_that_is_stopped_at_its_last_step_leaves_no_copy(llada, number):
    shutil.copytree(llada, "base")
    script = f"""import os, sys
is_last = lambda event, arguments: event == "os.rename" and str(arguments[1]).endswith("merged")
sys.addaudithook(lambda *event: is_last(*event) and os.kill(os.getpid(), {number}))
main("merge --model_name_or_path base --output_dir merged".split())"""
    assert python(script)[0] == (143 if number == 15 else -9)
    assert bool(list(Path().glob(".*"))) == (number == 9)
    merged("base")
    assert sorted(os.listdir()) == ["base", "merged"]
