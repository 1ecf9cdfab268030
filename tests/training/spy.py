"""A trainer that keeps what it rolled out and what it trained on."""

from trl_papo import PAPOTrainer


class Spy(PAPOTrainer):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.cycles, self.batches = [], []
        self._recording.sample = lambda step, builder: self.cycles.append(builder)

    def _compute_loss(self, model, inputs):
        self.batches.append(inputs)
        return super()._compute_loss(model, inputs)
