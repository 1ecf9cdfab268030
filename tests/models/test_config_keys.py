"""A key that changes the model is honoured or refused, and one that is not known is spoken of."""

import shutil
import warnings

import pytest
import torch

from tests.models.test_families import IDS, edited
from tests.shared import SHARED, needs_shared
from tests.tiny import FURTHER, make_trainer
from trl_papo import load_model
from trl_papo.errors import PapoError
from trl_papo.models import family_of
from trl_papo.models.checkpoints.loading import Checkpoint

# The family and the billions of weights, or the reason for refusing, by the start of the config's name.
PUBLISHED = {
    "DiffuCoder": ("Dream", 7.62),
    "DiffusionGemma": ("DiffusionGemma", 25.82),
    "Dream": ("Dream", 7.62),
    "Fast-dLLM": ("Fast-dLLM v2", 7.62),
    "LLaDA-8B": ("LLaDA", 8.02),
    "LLaDA-MoE-7B": ("LLaDA-MoE", 7.36),
    "LLaDA-MoE-v2": "no output to check against",
    "LLaDA-V": "LLaDA-V",
    "LLaDA2.0-flash": ("LLaDA2", 102.89),
    "LLaDA2.0-mini-dFactory": "stacked under other names",
    "LLaDA2": ("LLaDA2", 16.26),
    "Nemotron": ("Nemotron-Labs-Diffusion", 8.49),
    "SDAR-1.7B": ("SDAR", 2.03),
    "SDAR-30B": ("SDAR-MoE", 30.53),
    "SDAR-4B": ("SDAR", 4.41),
    "SDAR-8B": ("SDAR", 8.19),
}


@needs_shared
@pytest.mark.parametrize("name", sorted(path.stem for path in SHARED.glob("configs/*.json")))
def test_a_published_config_builds_its_model_in_silence_or_is_refused_with_the_reason(name, tmp_path):
    shutil.copy(SHARED / f"configs/{name}.json", tmp_path / "config.json")
    expected = next(value for start, value in PUBLISHED.items() if name.startswith(start))
    if isinstance(expected, str):
        with pytest.raises(PapoError, match=expected):
            Checkpoint.open(tmp_path)
        return
    with warnings.catch_warnings(action="error", category=UserWarning), torch.device("meta"):
        family = Checkpoint.open(tmp_path).family
        model = family.auto_class.from_config(family.config)
    assert (family.name, round(model.num_parameters() / 1e9, 2)) == expected


def test_sdars_block_size_is_its_block_length_and_stays_true_after_training(checkpoints, tmp_path):
    path = str(edited(checkpoints["sdar"], tmp_path / "b6", drop=["block_length"], block_size=6))
    assert family_of(load_model(path).config).trained_block_length == 6
    with pytest.warns(UserWarning, match="block_length=4 differs"):
        make_trainer(path, tmp_path / "run", block_length=4).save_model()
    assert load_model(tmp_path / "run").config.block_size == 4


@pytest.mark.parametrize("family", ["llada", "sdar", "dream"])
def test_both_spellings_of_the_rotary_base_are_honoured(checkpoints, family, tmp_path):
    old = edited(checkpoints[family], tmp_path / "old", drop=["rope_parameters"], rope_theta=3.0)
    new = {"rope_type": "default", "rope_theta": 3.0}
    new = edited(checkpoints[family], tmp_path / "new", drop=["rope_theta"], rope_parameters=new)
    assert torch.equal(load_model(old)(IDS).logits, load_model(new)(IDS).logits)
    assert not torch.allclose(load_model(new)(IDS).logits, load_model(checkpoints[family])(IDS).logits, atol=1e-2)


@pytest.mark.parametrize(
    ("family", "keys", "reason"),
    [
        ("sdar", {"use_regular_causal": True}, "strictly causal"),
        ("sdar", {"block_size": 0}, "block_size=0"),
        ("sdar", {"layer_types": ["sliding_attention", "full_attention"]}, "sliding_attention"),
        ("sdar", {"partial_rotary_factor": 0.5}, "partial_rotary_factor=0.5"),
        ("dream", {"architectures": ["DreamForCausalLM"], "block_size": 32}, "DreamReasoner"),
        ("dream", {"final_logit_softcapping": 30.0}, "final_logit_softcapping"),
        ("llada", {"num_experts": 64}, "mixture of experts"),
        ("llada", {"codebook_size": 8192}, "MMaDA"),
        ("llada2", {"expert_capacity": 48}, "LLaDA2.2"),
        ("llada_moe", {"moe_layer_freq": [0, 1]}, "moe_layer_freq"),
        ("llada_moe", {"shared_expert_intermediate_size": 8}, "shared_expert"),
        ("sdar_moe", {"mlp_only_layers": [0]}, "mlp_only_layers"),
        ("a2d_mdlm", {}, "the mdlm or the bd3lm form"),
        ("llada", {"clip_qkv": 8.0}, "clip_qkv"),
    ],
)
def test_another_model_under_the_same_type_is_refused(checkpoints, family, keys, reason, tmp_path):
    with pytest.raises(PapoError, match=reason):
        family_of(load_model(edited(checkpoints[family], tmp_path, **keys)).config).block_length(None, 8)


@pytest.mark.parametrize("family", ["llada", "sdar", "dream", "converted", *FURTHER])
def test_an_unknown_key_is_named_and_our_own_saves_have_none(checkpoints, family, tmp_path):
    with pytest.warns(UserWarning, match="'residual_scale': 0.2.*does not apply"):
        load_model(edited(checkpoints[family], tmp_path / family, residual_scale=0.2))
    make_trainer(checkpoints[family], tmp_path / "run").save_model()
    with warnings.catch_warnings(action="error", category=UserWarning):
        load_model(tmp_path / "run")
