"""`rollout_batch_size`: rollouts in several batches make one trajectory."""

from dataclasses import fields

import pytest
import torch

from tests.spy import Spy
from tests.tiny import PROMPTS, end_of_turn, favour, make_trainer, sharpness
from trl_papo import DiffusionRolloutMixin, generate, load_model
from trl_papo.errors import PapoError
from trl_papo.sampling import Sampler
from trl_papo.sampling.config import RolloutConfig


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("llada", {"kv_cache": "dual", "confidence_threshold": 0.2}),
        ("sdar", {}),
        ("llada2", {"editing_threshold": 0.0, "confidence_threshold": 0.5}),
        ("dream", {"branches": (2,)}),
    ],
)
def test_greedy_rollouts_do_not_depend_on_the_batch(checkpoints, family, settings):
    model = load_model(checkpoints[family])
    favour(model, end_of_turn(model), 2.0 * sharpness(model))
    config = RolloutConfig(max_completion_length=8, block_length=4, **settings)
    prompts = [prompt for prompt in PROMPTS for _ in range(2)]
    whole, parts = (Sampler(model, config, batch_size=size).rollout(prompts) for size in (None, 4))
    assert parts.completion_ids == whole.completion_ids
    rows, steps = torch.cartesian_prod(torch.arange(len(prompts)), torch.arange(whole.entropy.shape[1])).unbind(dim=1)
    assert torch.equal(parts.state(rows, steps), whole.state(rows, steps))
    assert torch.equal(parts.prediction(rows, steps), whole.prediction(rows, steps))
    for name in {item.name for item in fields(whole)} - {"special", "predictions", "drafts", "confidence"}:
        torch.testing.assert_close(getattr(parts, name), getattr(whole, name), equal_nan=True, atol=1e-4, rtol=0)


class ByGenerate(DiffusionRolloutMixin):
    def rollout(self, prompt_ids):
        return generate(self.model, prompt_ids, self.sampling_config())


@pytest.mark.parametrize("settings", [{"lookahead_steps": 2}, {"rollout_mixin": f"{__name__}.ByGenerate"}], ids=str)
def test_no_pass_of_a_cycle_has_more_rows(llada, tmp_path, settings):
    sizes = {"per_device_train_batch_size": 2, "steps_per_generation": 6, "rollout_batch_size": 3, "max_steps": 1}
    trainer, rows = make_trainer(llada, tmp_path, trainer_class=Spy, **sizes, **settings), []
    hidden = trainer.model.hidden
    trainer.model.hidden = lambda ids, *rest: rows.append(len(ids)) or hidden(ids, *rest)
    trainer.train()
    assert max(rows) == 3 and len(trainer.cycles[0].trajectory.tokens) == 12


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rollout_batch_size": 0}, "must be at least 1"),
        ({"rollout_batch_size": 2, "algorithm": "d_treerpo"}, "must hold whole trees, of 4"),
        ({"ds3_gather_for_generation": False, "algorithm": "tracerl", "tracerl_value_model": True}, "never whole"),
    ],
)
def test_what_cannot_be_split_is_refused(llada, tmp_path, settings, message):
    with pytest.raises(PapoError, match=message):
        make_trainer(llada, tmp_path, **settings)
