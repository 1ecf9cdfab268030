import importlib

import pytest
import torch

from tests.tiny import PROMPTS
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.models import family_of
from trl_papo.models.families import family


@pytest.mark.parametrize("named", [{}, {"name": "mine"}])
def test_a_users_subclass_takes_the_place_of_the_family_that_it_extends(checkpoints, monkeypatch, named):
    monkeypatch.setattr(family, "_FAMILIES", list(family._FAMILIES))
    model, dream = load_model(checkpoints["llada"]), load_model(checkpoints["dream"]).config
    others = type(family_of(dream))
    mine = type("Mine", (type(family_of(model.config)),), named | {"default_steps": lambda *_: 3, "__module__": "mine"})
    assert (type(family_of(model.config)), type(family_of(dream))) == (mine, others)
    assert generate(model, PROMPTS[:1], SamplingConfig(max_completion_length=12)).steps.equal(torch.tensor([3]))


@pytest.mark.parametrize(
    ("path", "name"),
    [("decoder", "DecoderFamily"), ("blocks", "BlockCausal"), ("policy", "States"), ("adapters", "load_adapter")],
)
def test_what_a_released_subclass_imported_is_where_it_was(path, name):
    found = getattr(importlib.import_module(f"trl_papo.models.{path}"), name)
    assert found is getattr(importlib.import_module(found.__module__), name)
