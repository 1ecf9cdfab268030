"""`Trainer` takes one forward and one backward pass for a micro-batch. K states of each rollout may need many."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from trl_papo.algorithms import Algorithm
from trl_papo.bridge.grpo import GRPOBridge
from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.training.batches import MicroBatch


class ManyPasses(RunTrainer, GRPOBridge):
    _algorithm: Algorithm

    def compute_loss(self, model: nn.Module, inputs: MicroBatch, *args: object, **kwargs: object) -> Tensor:
        """Every pass but the last runs backward here, which frees it. `Trainer` does the last, and then steps."""
        passes = iter([inputs]) if self._algorithm.coupled else inputs["cycle"].passes(inputs, self._processes)
        part, done = next(passes), 0.0
        for following in passes:
            with self._only_accumulating(model):
                loss = super().compute_loss(model, part, *args, **kwargs)
                if self.model.training:
                    self.accelerator.backward(loss, **({"scale_wrt_gas": False} if self.is_deepspeed_enabled else {}))
            part, done = following, done + loss.detach()
        return super().compute_loss(model, part, *args, **kwargs) + done

    @contextmanager
    def _syncing(self, is_last: bool) -> Iterator[None]:
        """Only the last part of a micro-batch may count as the end of an update."""
        ends_update = self.accelerator.sync_gradients
        self.accelerator.sync_gradients = ends_update and is_last
        try:
            yield
        finally:
            self.accelerator.sync_gradients = ends_update

    @contextmanager
    def _only_accumulating(self, model: nn.Module) -> Iterator[None]:
        """DeepSpeed would step within `backward`, and DDP would average the gradients after every pass."""
        with ExitStack() as stack:
            stack.enter_context(self._syncing(False))
            if not self.is_deepspeed_enabled:
                stack.enter_context(self.accelerator.no_sync(model))
            yield

    def _compute_loss(self, model: nn.Module, inputs: MicroBatch) -> Tensor:
        if self._algorithm.has_own_loss():
            return self._own_loss(model, inputs)
        cycle, places = inputs["cycle"], inputs["places"]
        current, entropy = self._current_log_probs(model, inputs)
        if places.shape[1] == 1 or self._algorithm.coupled:
            return self._trls_loss(current, entropy, inputs) * (places.shape[1] / cycle.per_update)
        # Some of TRL's losses normalise over their batch. That is one state of each rollout, however many share a pass.
        slots = places.shape[1]
        losses = []
        for slot in range(slots):
            with self._syncing(slot == slots - 1):  # TRL steps its entropy coefficient whenever it finds this set
                losses.append(
                    self._trls_loss(current[slot::slots], entropy[slot::slots], cycle.batch_at(places[:, [slot]]))
                )
        return torch.stack(losses).sum() / cycle.per_update

    def _own_loss(self, model: nn.Module, inputs: MicroBatch) -> Tensor:
        cycle = inputs["cycle"]
        current, entropy = self._current_log_probs(model, inputs)
        update = cycle.update(inputs["places"], current, (1 - self.epsilon_low, 1 + self.epsilon_high))
        loss, tokens = self._algorithm.loss(update).mean(), inputs["states"].scored.sum()
        sums = {"entropy": (entropy.sum(), tokens)}
        if cycle.reference_log_probs is not None:
            sums["kl"] = update.token_kl().sum(), tokens
        if update.clips:
            sums["clip_ratio/region_mean"] = update.clips[0]
        local = torch.stack([each.detach().float() for pair in sums.values() for each in pair])
        for name, (total, count) in zip(sums, self.accelerator.reduce(local, "sum").view(-1, 2).tolist(), strict=True):
            self._metrics["train" if self.model.training else "eval"][name].append(total / count if count else math.nan)
        return loss / (self.current_gradient_accumulation_steps if self.model.training else 1)
