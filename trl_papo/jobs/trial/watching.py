"""Watches a trainer's first cycle from inside, and measures what `--trial_run` reports."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.integrations.deepspeed import deepspeed_load_checkpoint

from trl_papo.algorithms.advantages import weighted_total
from trl_papo.bridge.zero import zero_stage
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.jobs.trial.invariants import (
    LARGEST_GAP,
    Invariant,
    mean_within,
    padding_gaps,
    reloading,
    replay_gaps,
    sound_gradient,
)
from trl_papo.models.adapters import base_of
from trl_papo.models.checkpoints.restoring import restore_weights
from trl_papo.models.twin import whole
from trl_papo.replacing import replaced
from trl_papo.report.recording import ShownCycle
from trl_papo.runs.checkpoints import read_manifest, size_of
from trl_papo.runs.folder import RunFolder
from trl_papo.sampling.cache_gap import LARGE_GAP, is_approximate
from trl_papo.trainer import PAPOTrainer
from trl_papo.training.batches import Cycle, MicroBatch


@dataclass
class Observed:
    """What one cycle, a save and a batch of evaluation showed."""

    cycle: ShownCycle | None = None
    cycles: int = 0  # one, unless an update spans several
    updates: int = 0
    groups_with_advantage: int = 0
    has_stand_ins: bool = False  # no rewards differed, so made-up ones were trained on
    invariants: list[Invariant] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)  # by phase
    checkpoint_bytes: tuple[int, int] = (0, 0)  # of the weights, and of the state for resuming


class Trial(TrainerCallback):
    """Trains for one cycle. It changes nothing of the work but the rewards, and those only if none differ."""

    def __init__(self, trainer: PAPOTrainer) -> None:
        self._trainer, self._processes, self.seen = trainer, trainer._processes, Observed()
        args = trainer.args
        self._updates = math.ceil(args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps)
        self._limit = LARGEST_GAP[2 if args.bf16 or args.fp16 else base_of(trainer.model).dtype.itemsize]
        self._old = self._offset = torch.zeros(0)
        self._ratios, self._kl, self._norms = [torch.zeros(0)], [torch.zeros(0)], list[float]()
        self._any_advantage = False

    def run(self) -> Observed:
        """Train for the cycle, and then evaluate one batch, save, and load what was saved."""
        trainer, seen = self._trainer, self.seen
        trainer.add_callback(self)
        watched = ("_calculate_rewards", "_run_cycle", "_compute_loss")  # each of ours is handed the trainer's own
        own = {name: partial(getattr(self, name), getattr(trainer, name)) for name in watched}
        with replaced(trainer, **own), replaced(trainer._recording, sample=self._keep):
            try:
                trainer.train()
            except PapoError as error:
                if "is not finite in update" not in str(error):
                    raise
                self._norms, self._any_advantage = [math.nan], True
        unscored = "the first update trained no token"
        seen.invariants[:0] = [
            mean_within("the first ratio is 1", torch.cat(self._ratios), self._limit, self._processes, unscored),
            mean_within("the first KL is 0", torch.cat(self._kl), self._limit**2, self._processes, "no KL term ran"),
        ]
        seen.invariants.append(sound_gradient(self._norms, self._any_advantage))
        if trainer.eval_dataset is not None and trainer.args.eval_strategy != "no":
            self._evaluate()
        self._save_and_load()
        return seen

    def _keep(self, _: int, cycle: ShownCycle) -> None:
        self.seen.cycle = self.seen.cycle or cycle

    def _calculate_rewards(self, calculate: Callable[..., Tensor], *args: object) -> Tensor:
        """Where all groups tie, there would be no gradient to check, and the time of skipped states would be lost."""
        rewards, trainer = calculate(*args), self._trainer
        groups = weighted_total(rewards.cpu(), trainer.reward_weights).view(-1, trainer.num_generations).nan_to_num()
        if (groups != groups[:, :1]).any():
            return rewards
        self.seen.has_stand_ins |= not self.seen.cycles
        noise = torch.rand(len(rewards), 1, generator=torch.Generator().manual_seed(0)).to(rewards.device)
        self._offset = self._offset if self.seen.cycles else noise.cpu()[:, 0] * trainer.reward_weights.sum()
        return rewards.nan_to_num() + noise

    def _run_cycle(self, run: Callable[[list[Row], int], Cycle], rows: list[Row], number: int) -> Cycle:
        cycle, trainer, seen = run(rows, number), self._trainer, self.seen
        seen.cycles += 1
        if seen.cycles == 1:
            with trainer._timer.of("checks"), trainer._free_passes():
                self._check(cycle)
        return cycle

    def _check(self, cycle: Cycle) -> None:
        trainer, processes, seen = self._trainer, self._processes, self.seen
        assert seen.cycle is not None
        frozen, sampler, shown = trainer._frozen(), cycle.sampler, seen.cycle
        if seen.has_stand_ins:
            shown.rewards.sub_(self._offset)
        groups = processes.gather(shown.findings.advantages.ne(0).any(dim=1).int()).view(-1, shown.group_size)
        seen.groups_with_advantage = 0 if seen.has_stand_ins else int(groups.any(dim=1).sum())
        args, place = trainer.args, torch.arange(len(cycle.advantages), device=cycle.advantages.device)
        first = place < args.gradient_accumulation_steps * args.per_device_train_batch_size * cycle.per_update
        self._any_advantage = processes.any(cycle.advantages[first].ne(0).any())
        if cycle.experts and cycle.old_log_probs is not None:
            self._old = cycle.old_log_probs
        else:  # training skips the old policy here, where it must equal the current one
            self._old = frozen.old(cycle.policy, cycle.states.only(first))

        with processes.failing_together(), trainer.accelerator.autocast():
            gaps = replay_gaps(sampler, shown.trajectory, args.per_device_train_batch_size)
        # A cache's harmless errors have both signs, and cancel.
        gaps, limit = (gaps, max(LARGE_GAP, self._limit)) if is_approximate(sampler) else (gaps.abs(), self._limit)
        padding = padding_gaps(frozen.old, cycle.policy, cycle.states, sampler.special.pad).abs()
        seen.invariants += [
            mean_within("the sampler and the replay agree", gaps, limit, processes, "rollout() gave no confidences"),
            mean_within("a padded batch agrees with one row", padding, self._limit, processes, "no token is trained"),
        ]

    def _compute_loss(self, compute: Callable[..., Tensor], model: nn.Module, batch: MicroBatch) -> Tensor:
        def compare(_: nn.Module, __: object, output: tuple[Tensor, Tensor]) -> None:
            current, scored = output[0].detach(), batch["states"].scored
            self._ratios.append((current - self._old[batch["places"].flatten()])[scored].abs().cpu())
            if "ref_per_token_logps" in batch:
                gap = (batch["ref_per_token_logps"] - current)[scored].cpu()
                self._kl.append(gap.expm1() - gap)

        with ExitStack() as stack:
            if self._trainer.state.global_step == 0 and self.seen.cycles == 1:
                stack.enter_context(model.register_forward_hook(compare))
            return compute(model, batch)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        self.seen.updates = state.global_step
        control.should_training_stop = state.global_step >= min(self._updates, state.max_steps)
        control.should_log = True
        control.should_save = control.should_evaluate = False

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        control.should_save = control.should_evaluate = False

    def on_log(self, args: TrainingArguments, *_: object, logs: dict[str, float], **__: object) -> None:
        if (norm := logs.get("grad_norm")) is not None and (math.isfinite(norm) or not args.fp16):
            self._norms.append(norm)
        for phase in ("rollout", "rewards", "update"):
            self.seen.seconds[phase] = self.seen.seconds.get(phase, 0.0) + logs.get(f"time/{phase}", 0.0)

    def _evaluate(self) -> None:
        """Time one batch on each process, and scale that to the whole data set."""
        trainer, start = self._trainer, time.perf_counter()
        total, size = len(trainer.eval_dataset), trainer.args.per_device_eval_batch_size * self._processes.count
        trainer.evaluate(trainer.eval_dataset.select(range(min(size, total))))
        self.seen.seconds["evaluation"] = (time.perf_counter() - start) * math.ceil(total / size)

    def _save_and_load(self) -> None:
        trainer, start = self._trainer, time.perf_counter()
        trainer._save_checkpoint(trainer.model_wrapped, None)
        self.seen.seconds["save"] = time.perf_counter() - start
        folder = RunFolder(Path(trainer.args.output_dir)).checkpoint(trainer.state.global_step)
        self.seen.checkpoint_bytes = size_of(folder) - (state := size_of(folder, resuming=True)), state
        model = trainer._unwrapped()
        is_sharded = zero_stage(trainer.accelerator) == 3 and not trainer.args.ds3_gather_for_generation

        def load() -> None:
            read_manifest(str(folder))
            if is_sharded and base_of(model) is model and not trainer.args.save_only_model:
                deepspeed_load_checkpoint(trainer.model_wrapped, str(folder))  # no process could hold these whole
                return
            with whole((weight for weight in model.parameters() if weight.requires_grad), writes=True):
                restore_weights(model, str(folder))

        self.seen.invariants.append(reloading(model, load, self._processes))
