"""Each family, with LoRA and with all weights: train, resume, keep the best, SFT and then RL, merge, generate."""

import pytest

from tests.distributed.launching import accelerate_launch, run
from tests.journeys import families
from tests.journeys.models import FAMILIES, MODELS, folder_of
from trl_papo.cli.launch import CONFIGS
from trl_papo.models.checkpoints.loading import Checkpoint

WEIGHTS = ("lora", "all")


def cases():
    """`make test` takes each model once: with all weights where it has experts, since those are stored otherwise."""
    for model in MODELS:
        for weights in WEIGHTS:
            yield pytest.param(model, weights, marks=[pytest.mark.journey] * (("moe" in model) == (weights == "lora")))


def test_every_family_has_a_checkpoint(tmp_path):
    found = {type(Checkpoint.open(folder_of(model, tmp_path / model)).family) for model in MODELS}
    assert found == set(FAMILIES), "Add a tiny checkpoint to tests/checkpoints, and its family joins the journeys."


@pytest.mark.parametrize(("model", "weights"), list(cases()))
def test_a_familys_journey(model, weights, tmp_path):
    families.write_data(tmp_path)
    families.train(start := folder_of(model, tmp_path), weights, tmp_path)
    families.check(start, tmp_path)


@pytest.mark.journey
@pytest.mark.parametrize("launcher", CONFIGS)
@pytest.mark.parametrize(
    "models", [("a2d-qwen3-mdlm", "llada2-moe"), ("diffusion-gemma", "nemotron", "lumina")], ids="+".join
)
def test_the_journeys_on_two_processes(models, launcher, tmp_path):
    journeys = [
        (folder_of(model, tmp_path), weights, tmp_path / f"{model}-{weights}")
        for model in models
        for weights in WEIGHTS
    ]
    for *_, folder in journeys:
        folder.mkdir()
        families.write_data(folder)
    launch = accelerate_launch(launcher, "--main_process_port", 0, "--module", families.__name__)
    status, said = run(*launch, *(word for journey in journeys for word in journey))
    assert status == 0, said[-6000:]
    for model, _, folder in journeys:
        families.check(model, folder)
