"""However a model is handed over, both invariants hold, or it is refused before the first update."""

import shutil

import pytest
import torch
from peft import (
    PEFT_TYPE_TO_CONFIG_MAPPING,
    IA3Config,
    LoraConfig,
    PolyConfig,
    PromptTuningConfig,
    get_peft_model,
)
from transformers import AutoConfig, AutoModel

from tests.evaluation.support import run
from tests.models.handed_over import assert_invariants, disturbed, logits
from tests.tiny import VOCABULARY, logged, make_trainer, prompts
from trl_papo import load_model
from trl_papo.errors import PapoError
from trl_papo.models import load_tokenizer
from trl_papo.models.adapters.adapter_checks import KINDS
from trl_papo.models.checkpoints.hub import read_json
from trl_papo.runs.checkpoints import MANIFEST, seal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")

# Each family's names for its query projection, its embeddings, its head and a norm.
NAMES = {
    "llada": ("q_proj", "wte", "transformer.ff_out", "attn_norm"),
    **dict.fromkeys(("sdar", "dream", "converted"), ("q_proj", "embed_tokens", "lm_head", "input_layernorm")),
    "bert": ("query", "word_embeddings", "decoder", "embeddings.LayerNorm"),
}
ON_EVERY_FAMILY = {
    "usual": lambda *_: LoraConfig(),
    "embeddings": lambda query, embeddings, *_: LoraConfig(target_modules=[query, embeddings]),
    "whole ends": lambda query, *ends: LoraConfig(target_modules=[query], modules_to_save=list(ends)),
    "some tokens": lambda query, embeddings, *_: LoraConfig(
        target_modules=[query], trainable_token_indices={embeddings: [5, 9, VOCABULARY - 1]}
    ),
    "ia3": lambda query, *_: IA3Config(target_modules=[query], feedforward_modules=[]),
}
LORA_OPTIONS = [
    *({"init_lora_weights": start} for start in (False, "gaussian", "orthogonal")),
    *({"init_lora_weights": start} for start in ("olora", "pissa", "mica", "nora", "eva")),
    *({name: True} for name in ("use_dora", "use_rslora", "lora_bias")),
    {"lora_dropout": 0.5},
    {"rank_pattern": {"q_proj": 2}, "alpha_pattern": {"v_proj": 32}, "layers_to_transform": [1]},
    {"target_modules": [], "target_parameters": ["q_proj.weight"]},
    {"target_modules": "all-linear"},
    {"bias": "all"},
]
NEEDED_BY_KIND = {
    "ADALORA": {"total_step": 9},
    "IA3": {"feedforward_modules": []},
    "LN_TUNING": {"target_modules": ["attn_norm"]},
    "TRAINABLE_TOKENS": {"target_modules": ["wte"], "token_indices": [5, 45, 46]},
    "C3A": {"block_size": 8},
    "ROAD": {"group_size": 8},
    "OFT": {"oft_block_size": 8},
    **{kind: {"n_frequency": 50} for kind in ("FOURIERFT", "WAVEFT")},
    **{kind: {"r": 4} for kind in ("VERA", "SHIRA", "MISS", "PSOFT", "RANDLORA", "GRALORA")},
}


def lora(**settings):
    return LoraConfig(**{"r": 4, "target_modules": ["q_proj", "v_proj"], **settings})


def with_adapter(path, config=None, name="default"):
    return disturbed(get_peft_model(load_model(path), config or lora(), name))


@pytest.mark.parametrize("adapter", ON_EVERY_FAMILY)
@pytest.mark.parametrize("family", NAMES)
def test_a_new_adapter_and_then_the_saved_one(checkpoints, family, adapter, tmp_path):
    assert_invariants(checkpoints[family], tmp_path / "new", peft_config=ON_EVERY_FAMILY[adapter](*NAMES[family]))
    trainer = assert_invariants(str(tmp_path / "new"), tmp_path / "continued")
    assert run("merge", model_name_or_path=tmp_path / "continued", output_dir=tmp_path / "merged") == 0
    torch.testing.assert_close(logits(load_model(tmp_path / "merged")), logits(trainer.model), atol=1e-3, rtol=0)


@pytest.mark.parametrize("settings", LORA_OPTIONS, ids=str)
def test_each_option_of_lora(checkpoints, settings, tmp_path):
    if isinstance(start := settings.get("init_lora_weights"), str) and start not in LoraConfig.__doc__:
        pytest.skip("this version of PEFT lacks it")
    assert_invariants(checkpoints["dream"], tmp_path / "new", peft_config=lora(**settings))
    assert_invariants(with_adapter(checkpoints["dream"], lora(**settings)), tmp_path / "trained")


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind in PEFT_TYPE_TO_CONFIG_MAPPING])
def test_each_kind_of_adapter(llada, kind, tmp_path):
    settings = {"target_modules": ["q_proj", "v_proj"], **NEEDED_BY_KIND.get(kind, {})}
    assert_invariants(with_adapter(llada, PEFT_TYPE_TO_CONFIG_MAPPING[kind](**settings)), tmp_path)


@pytest.mark.parametrize("name", ["sft", "ref"])
def test_an_adapter_under_another_name_beside_an_idle_one(llada, name, tmp_path):
    model = with_adapter(llada)
    model.add_adapter(name, lora(r=2))
    model.set_adapter(name)
    trainer = assert_invariants(disturbed(model), tmp_path, save_strategy="steps", save_steps=2)
    end = logits(trainer.model)
    trainer.train(resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    torch.testing.assert_close(logits(trainer.model), end)


def test_a_model_that_served_another_trainer(llada, tmp_path):
    base = load_model(llada)
    first = assert_invariants(base, tmp_path / "first", peft_config=lora())
    assert_invariants(first.model, tmp_path / "second")
    with pytest.raises(PapoError, match="holds adapter layers"):
        make_trainer(base, tmp_path)
    assert_invariants(base, tmp_path / "third", peft_config=lora(r=2))
    whole = assert_invariants(load_model(llada), tmp_path / "whole")
    assert_invariants(whole.model, tmp_path / "whole again")


def test_a_resumed_run_has_the_reference_that_it_began_with(llada, tmp_path):
    settings = {"beta": 0.1, "max_steps": 4, "save_strategy": "steps", "save_steps": 2}
    unbroken = make_trainer(with_adapter(llada), tmp_path, **settings)
    unbroken.train()
    resumed = make_trainer(disturbed(with_adapter(llada)), tmp_path, **settings)
    resumed.train(str(tmp_path / "checkpoint-2"))
    assert logged(resumed, "kl") == pytest.approx(logged(unbroken, "kl"))


def test_a_stored_checkpoint_whose_reference_is_trls_copy_of_the_adapter_resumes(llada, tmp_path):
    settings = {"beta": 0.1, "max_steps": 4, "save_strategy": "steps", "save_steps": 2}
    with_adapter(llada).save_pretrained(tmp_path / "start")
    unbroken = make_trainer(str(tmp_path / "start"), tmp_path / "run", **settings)
    unbroken.train()
    checkpoint = tmp_path / "run/checkpoint-2"
    shutil.copytree(tmp_path / "start", checkpoint / "ref")
    (checkpoint / "papo_reference.safetensors").unlink()
    seal(checkpoint, {key: value for key, value in read_json(str(checkpoint), MANIFEST).items() if key != "reference"})
    resumed = make_trainer(str(checkpoint), tmp_path / "again", **settings)
    resumed.train(str(checkpoint))
    assert logged(resumed, "kl") == pytest.approx(logged(unbroken, "kl"))


def resized(path):
    tokenizer, model = load_tokenizer(path), load_model(path)
    tokenizer.add_tokens(["<plan>", "</plan>"])
    model.resize_token_embeddings(len(tokenizer))
    return model, {"processing_class": tokenizer, "train_dataset": prompts().map(lambda _: {"prompt": "<plan> 1"})}


@pytest.mark.parametrize("family", NAMES)
def test_added_tokens_are_saved_or_refused(checkpoints, family, tmp_path):
    query, *ends, _ = NAMES[family]
    model, settings = resized(checkpoints[family])
    with pytest.raises(PapoError, match="resize_token_embeddings"):
        make_trainer(checkpoints[family], tmp_path, **settings)
    with pytest.raises(PapoError, match="resized in memory.*modules_to_save"):
        make_trainer(model, tmp_path, peft_config=LoraConfig(), **settings)
    assert_invariants(model, tmp_path / "whole", **settings)
    model, settings = resized(checkpoints[family])
    config = LoraConfig(target_modules=[query], modules_to_save=["cls", ends[0]] if family == "bert" else ends)
    trainer = assert_invariants(model, tmp_path / "adapter", peft_config=config, **settings)
    assert logits(trainer.model).shape[-1] == len(load_tokenizer(tmp_path / "adapter")) == VOCABULARY + 2


def two_active(path):
    model = with_adapter(path)
    model.add_adapter("second", lora())
    model.base_model.set_adapter(["default", "second"])
    return model


def after(change, model):
    change(model)
    return model


REFUSED = {
    "an edited weight": (
        lambda path: after(lambda m: m.get_input_embeddings().weight.data[5].add_(1), load_model(path)),
        lora(),
        "wte.weight was changed.*save_pretrained",
    ),
    "a merged adapter": (lambda path: with_adapter(path).merge_and_unload(), lora(), "q_proj.weight was changed"),
    "an edited config": (lambda path: load_model(path, rms_norm_eps=0.1), lora(), "rms_norm_eps=0.1"),
    "no files": (lambda path: AutoModel.from_config(AutoConfig.from_pretrained(path)), lora(), "was changed"),
    "two at once": (two_active, None, "active together.*merge"),
    "merged in place": (lambda path: after(lambda m: m.merge_adapter(), with_adapter(path)), None, "unmerge_adapter"),
    "an unfrozen weight": (
        lambda path: after(lambda m: m.get_input_embeddings().requires_grad_(), with_adapter(path)),
        None,
        "trained and not saved.*wte",
    ),
    "a random split": (str, lora(init_lora_weights="pissa_niter_2"), "loading does not repeat"),
    "more layers": (str, lora(layer_replication=[(0, 2), (1, 2)]), "layer_replication"),
    "another kind": (str, PolyConfig(target_modules=["q_proj"]), "POLY adapter"),
    "a soft prompt": (str, PromptTuningConfig(num_virtual_tokens=2, task_type="CAUSAL_LM"), "Prompt-learning"),
    "no config": (str, {"r": 4}, "must be a PeftConfig"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_would_not_load_as_trained_is_refused_with_the_way_out(llada, case, tmp_path):
    make, peft_config, message = REFUSED[case]
    with pytest.raises(PapoError, match=message):
        make_trainer(make(llada), tmp_path, peft_config=peft_config)


def test_a_base_in_another_precision_is_no_changed_base(llada, tmp_path):
    trainer = make_trainer(load_model(llada, dtype=torch.bfloat16), tmp_path, peft_config=lora())
    assert trainer.model.peft_config["default"].base_model_name_or_path == llada


def test_an_adapter_on_a_relative_path_opens_from_another_folder(llada, tmp_path, monkeypatch):
    shutil.copytree(llada, tmp_path / "base")
    monkeypatch.chdir(tmp_path)
    trainer = assert_invariants("base", tmp_path / "run", peft_config=lora())
    monkeypatch.chdir(tmp_path / "run")
    torch.testing.assert_close(logits(load_model(".")), logits(trainer.model))


@pytest.mark.parametrize("peft_config", [None, lora()], ids=["whole", "adapter"])
@pytest.mark.parametrize("updates", [1, 2], ids=["no old policy", "an old policy"])
def test_a_change_after_the_trainer_was_built_stops_it_before_the_first_update(llada, peft_config, updates, tmp_path):
    trainer = make_trainer(llada, tmp_path, beta=0.1, peft_config=peft_config, num_iterations=updates)
    disturbed(disturbed(disturbed(trainer.model)))
    with pytest.raises(PapoError, match="model and its KL reference differ"):
        trainer.train()
    assert trainer.state.global_step == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"modules_to_save": ["lm_head"]},
        {"exclude_modules": ["lm_head"]},
        {"rank_pattern": {"lm_head": 2}},
        {"alpha_pattern": {"lm_head": 2}},
        {"layers_to_transform": [0, 7]},
        {"target_parameters": ["experts.down_proj"]},
    ],
    ids=str,
)
def test_a_name_that_matches_no_module_gets_a_warning(llada, settings, tmp_path):
    with pytest.warns(UserWarning, match=f"In {next(iter(settings))}, .* match no module"):
        make_trainer(llada, tmp_path, peft_config=lora(**settings))
