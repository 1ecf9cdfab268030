"""A method that needs only the block gets only that, and is trained exactly as if it had got everything."""

import pytest
import torch

from tests.tiny import digits, kl_for, make_trainer, trained_weights
from trl_papo import DiffusionRolloutMixin, PAPOTrainer
from trl_papo.algorithms import ALGORITHMS
from trl_papo.algorithms.diffu_grpo import DiffuGRPO
from trl_papo.algorithms.papo import PAPO

SIZES = {"max_completion_length": 12, "block_length": 4, "diffusion_steps": 6, "optim": "sgd", "learning_rate": 0.1}
COMMITTED = {"trained_tokens": "committed", "process_reward_weight": 0.0}


class Watching(PAPOTrainer):
    """Keeps what was recorded, and lets a test say whether the report samples."""

    samples = False

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.recorded = []
        self._recording.wants_sample = lambda _: self.samples

    def _roll_out(self, *args):
        given, recorded, sampler = super()._roll_out(*args)
        self.recorded.append(recorded)
        return given, recorded, sampler

    @property
    def looked_ahead(self):
        (looked,) = {bool(each.entropy[:, 0, 4:].isfinite().any()) for each in self.recorded}
        return looked


def trained(model, folder, samples=False, trainer_class=Watching, **settings):
    torch.manual_seed(0)
    trainer = make_trainer(model, folder, trainer_class=trainer_class, **SIZES | settings)
    trainer.samples = samples
    trainer.train()
    return trainer


LEAN = [
    *({"algorithm": name, "beta": kl_for(name, 0.1)} for name in ALGORITHMS if name not in ("papo", "egspo")),
    COMMITTED,
    COMMITTED | {"kv_cache": "dual", "bf16": True},
    {"algorithm": "agrpo", "rollout_batch_size": 3},
]


@pytest.mark.parametrize("settings", LEAN, ids=str)
def test_the_reports_samples_get_everything_and_change_no_bit_of_the_run(llada, tmp_path, settings):
    lean, shown = (trained(llada, tmp_path / str(samples), samples, **settings) for samples in (False, True))
    assert shown.looked_ahead and not lean.looked_ahead
    assert all(torch.equal(one.tokens, other.tokens) for one, other in zip(lean.recorded, shown.recorded, strict=True))
    torch.testing.assert_close(trained_weights(lean.model), trained_weights(shown.model), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["papo", "agrpo", "d_treerpo"])
def test_the_update_is_that_of_whole_predictions(llada, tmp_path, monkeypatch, name):
    settings = COMMITTED if name == "papo" else {"algorithm": name}
    lean = trained(llada, tmp_path / "lean", **settings)
    monkeypatch.setattr(ALGORITHMS[name], "needs_only_block", False)
    whole = trained(llada, tmp_path / "whole", **settings)
    assert whole.looked_ahead
    torch.testing.assert_close(trained_weights(lean.model), trained_weights(whole.model), atol=1e-6, rtol=0)


class Silent(DiffuGRPO):
    name = "silent"


class SilentPAPO(PAPO):
    name = "silent_papo"


class Saying(DiffuGRPO):
    name = "saying"
    needs_only_block = True


class OwnRollout(Watching):
    def rollout(self, prompt_ids):
        return DiffusionRolloutMixin.rollout(self, prompt_ids)


def reading(completions, predictions, **kwargs):
    return digits(completions=completions, **kwargs)


@pytest.mark.parametrize(
    ("settings", "gets_everything"),
    [
        ({}, True),
        ({"trained_tokens": "committed"}, True),
        ({"process_reward_weight": 0.0}, True),
        ({"algorithm": "egspo"}, True),
        ({"algorithm": "diffu_grpo", "process_reward_weight": 0.5}, True),
        ({"algorithm": "diffu_grpo", "rewards": reading}, True),
        ({"algorithm": "diffu_grpo", "trainer_class": OwnRollout}, True),
        ({"algorithm": Silent}, True),
        (COMMITTED | {"algorithm": SilentPAPO}, True),
        ({"algorithm": Saying}, False),
    ],
)
def test_whoever_does_not_say_gets_everything(llada, tmp_path, settings, gets_everything):
    trainer = trained(llada, tmp_path, **settings)
    assert trainer.looked_ahead == gets_everything
    assert trainer.rollout([[3, 4]]).entropy[0, 0].isfinite().all()
