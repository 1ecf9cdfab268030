"""The two things that must hold however a model is handed over: the first KL is 0, and what was trained loads."""

import torch

from tests.models.test_families import IDS
from tests.tiny import logged, make_trainer
from trl_papo import load_model


def logits(model):
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # DiffusionGemma draws its canvas
        return model.eval()(input_ids=IDS).logits


def disturbed(model):
    """As if SFT had trained it."""
    torch.manual_seed(1)
    for weight in model.parameters():
        if weight.requires_grad:
            weight.data += 0.05 * torch.randn_like(weight)
    return model


def assert_invariants(model, folder, **settings):
    sizes = {"max_completion_length": 4, "diffusion_steps": 2, "per_device_train_batch_size": 8, "max_steps": 3}
    trainer = make_trainer(model, folder, beta=0.1, learning_rate=3e-2, **sizes, **settings)
    start = logits(trainer.model)
    trainer.train()
    first, _, later = logged(trainer, "kl")
    assert first < 1e-6 and later > 1e-8 + first
    assert logged(trainer, "clip_ratio/region_mean")[0] == 0
    trainer.save_model()
    trained = logits(trainer.model)
    assert (trained - start).abs().max() > 1e-3
    torch.testing.assert_close(logits(load_model(folder)), trained, atol=1e-4, rtol=0)
    return trainer
