"""Each family, with LoRA and with all weights: train, resume, keep the best, SFT and then RL, merge, generate."""

import pytest

from tests.distributed.launching import accelerate_launch, run
from tests.evaluation.support import flags
from tests.journeys import families
from tests.journeys.commands import logits_in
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


@pytest.mark.journey
def test_diffusion_gemma_on_weights_that_stay_split_trains_as_on_gathered_ones(tmp_path):
    settings = {"model_name_or_path": (start := folder_of("diffusion-gemma", tmp_path)), "use_peft": True}
    settings |= {"dataset_name": families.write_data(tmp_path), "reward_funcs": "tests.journeys.commands.varied"}
    settings |= {"max_completion_length": 48, "diffusion_steps": 9, "temperature": 30.0, "as_chat": True, "beta": 0.1}
    settings |= {"per_device_train_batch_size": 2, "num_generations": 4, "num_iterations": 2, "max_steps": 4}
    settings |= {"validation_size": 2, "outcome_only_rewards": "[]", "learning_rate": 1e-2, "bf16": False}
    launch = accelerate_launch("zero3", "--main_process_port", 0, "--module", "trl_papo", "train", *flags(**settings))
    for gathers in (True, False):
        status, said = run(*launch, *flags(ds3_gather_for_generation=gathers, output_dir=tmp_path / str(gathers)))
        assert status == 0, said[-6000:]
    families.assert_same(split := logits_in(tmp_path / "False"), logits_in(tmp_path / "True"))
    families.assert_differ(split, logits_in(start))
