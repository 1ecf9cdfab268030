"""`Trainer` takes one forward and one backward pass for a micro-batch. K states of each rollout may need many."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from trl_papo.algorithms import Algorithm
from trl_papo.algorithms.checks import checked_loss
from trl_papo.training.batches import MicroBatch
from trl_papo.training.processes import Processes

TrlLoss = Callable[[tuple[Tensor, Tensor], MicroBatch], Tensor]  # from log-probabilities and entropies


@dataclass(frozen=True)
class Passes:
    """Takes the loss on a micro-batch's states, and adds what it logs to `metrics`."""

    model: nn.Module  # as DDP or DeepSpeed has wrapped it, so that their hooks see each pass
    algorithm: Algorithm
    accelerator: Accelerator
    metrics: dict[str, list[float]]

    def in_parts(
        self, batch: MicroBatch, loss_of: Callable[[MicroBatch], Tensor], processes: Processes, training: bool
    ) -> Tensor:
        """Run every part but the last backward here, which frees it. `Trainer` does the last, and then steps."""
        parts = batch["cycle"].passes(batch, processes, self.algorithm.coupled)
        part, deepspeed = next(parts), self.accelerator.state.deepspeed_plugin is not None
        done: Tensor | float = 0.0
        for following in parts:
            with ExitStack() as stack:
                stack.enter_context(self._syncing(False))  # or DeepSpeed would step within `backward`
                if not deepspeed:  # or DDP would average the gradients after every pass
                    stack.enter_context(self.accelerator.no_sync(self.model))
                loss = loss_of(part)
                if training:
                    self.accelerator.backward(loss, **({"scale_wrt_gas": False} if deepspeed else {}))
            part, done = following, done + loss.detach()
        return loss_of(part) + done

    @contextmanager
    def _syncing(self, is_last: bool) -> Iterator[None]:
        """Let only the last part of a micro-batch count as the end of an update."""
        ends_update = self.accelerator.sync_gradients
        self.accelerator.sync_gradients = ends_update and is_last
        try:
            yield
        finally:
            self.accelerator.sync_gradients = ends_update

    def forward(self, batch: MicroBatch, trains_entropy: bool) -> tuple[Tensor, Tensor]:
        """Return the current policy's log-probabilities and entropies, each of shape (states, canvas)."""
        entropy: Literal["logged", "trained"] = "trained" if trains_entropy else "logged"
        with self.accelerator.autocast():
            return self.model(papo_pass=partial(batch["policy"].log_probs, batch["states"], entropy))

    def trl_loss(self, current: Tensor, entropy: Tensor, batch: MicroBatch, loss_of: TrlLoss) -> Tensor:
        """Return this part's share of the mean of TRL's loss over a rollout's K states."""
        cycle, places = batch["cycle"], batch["places"]
        if (slots := places.shape[1]) == 1 or self.algorithm.coupled:
            return self._logged(loss_of((current, entropy), batch), batch) * (slots / cycle.per_update)
        # Some of TRL's losses normalise over their batch. That is one state of each rollout, however many share a pass.
        losses = []
        for slot in range(slots):
            with self._syncing(slot == slots - 1):  # TRL steps its entropy coefficient whenever it finds this set
                part = cycle.batch_at(places[:, [slot]])
                losses.append(self._logged(loss_of((current[slot::slots], entropy[slot::slots]), part), part))
        return torch.stack(losses).sum() / cycle.per_update

    def _logged(self, loss: Tensor, batch: MicroBatch) -> Tensor:
        if batch["cycle"].needed is not None:  # TRL has averaged the entropy over the skipped states too, which gave 0
            counts = torch.stack([batch["completion_mask"].sum(), batch["states"].scored.sum()])
            everything, run = self.accelerator.reduce(counts, "sum").tolist()
            self.metrics["entropy"][-1] *= everything / run if run else math.nan
        return loss

    def own_loss(self, current: Tensor, entropy: Tensor, batch: MicroBatch, clip_range: tuple[float, float]) -> Tensor:
        """Return the mean of the algorithm's own loss over the rollouts, and log what TRL's loss would."""
        cycle = batch["cycle"]
        update = cycle.update(batch["places"], current, clip_range)
        loss = checked_loss(self.algorithm, update, has_reference=cycle.reference_log_probs is not None)
        tokens = batch["states"].scored.sum()
        sums = {"entropy": (entropy.sum(), tokens)}
        if cycle.reference_log_probs is not None:
            sums["kl"] = update.token_kl().sum(), tokens
        if update.clips:
            sums["clip_ratio/region_mean"] = update.clips[0]
        local = torch.stack([each.detach().float() for pair in sums.values() for each in pair])
        for name, (total, count) in zip(sums, self.accelerator.reduce(local, "sum").view(-1, 2).tolist(), strict=True):
            self.metrics[name].append(total / count if count else math.nan)
        return loss
