"""A trainer that keeps what it rolled out and what it trained on."""

from types import SimpleNamespace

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
