"""Methods as a user would write them, for tests on any number of processes."""

import torch

from tests.shared import ROOT
from trl_papo.algorithms import ALGORITHMS

LATE_STEPS = f"{ROOT}/examples/late_steps.py:LateSteps"


class LearnedBaseline(ALGORITHMS["diffu_grpo"]):
    """Its module learns through the loss, beside the policy."""

    learning_rates = {"baseline": 0.3}

    def prepare(self, model):
        self.model, self.baseline = model, torch.nn.Linear(1, 1)

    def group_advantages(self, rewards):
        return rewards.totals

    def loss(self, update):
        errors = update.advantages[:, 0] - self.baseline(update.lengths[:, None] / update.canvas)[:, 0]
        self.log_metric("baseline_error", errors.square().mean())
        return errors.square() - errors.detach() * update.total(update.current) / update.canvas
