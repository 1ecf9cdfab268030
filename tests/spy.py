"""A trainer that keeps what it rolled out and what it trained on."""

from types import SimpleNamespace

import torch

from trl_papo import PAPOTrainer


class Spy(PAPOTrainer):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.cycles, self.batches = [], []
        self._recording.sample = self._keep

    def _keep(self, step, shown):
        self.cycles.append(SimpleNamespace(rows=shown.rows, trajectory=shown.trajectory, **vars(shown.findings)))

    def _compute_loss(self, model, inputs):
        self.batches.append(inputs)
        return super()._compute_loss(model, inputs)


def assert_on_policy(cycle):
    """Wherever the old and reference policies ran, they gave what the weights give now."""
    current, _ = cycle.policy.log_probs(cycle.states if cycle.needed is None else cycle.states.only(cycle.needed))
    for frozen, first in ((cycle.old_log_probs, cycle.on_policy), (cycle.reference_log_probs, 0)):
        if frozen is not None:
            torch.testing.assert_close(current[first:], frozen[first:], atol=2e-5, rtol=0)
    assert current[cycle.on_policy :].min() < -1
