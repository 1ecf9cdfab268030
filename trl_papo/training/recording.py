"""What a run writes down about itself: where its time goes, and the records that `trl-papo report` shows."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from transformers import TrainerCallback
from trl.trainer.utils import print_prompt_completions_sample

from trl_papo.algorithms.advantages import weighted_total
from trl_papo.models.tokens import token_texts
from trl_papo.report.records import MAX_GROUPS, MAX_ROLLOUTS, CycleSample, Draw, GroupSample, RolloutSample, RunRecorder
from trl_papo.terminal import printable
from trl_papo.training.cycle import CycleBuilder


class Timer(TrainerCallback):
    """Splits the time of training steps into rollout, rewards and update. A nested phase pauses the outer one."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._phases: list[str] = []
        self._since = 0.0

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._phases[:1] == ["update"]:  # evaluation runs outside any step, and is not counted
            self._seconds[self._phases[-1]] += now - self._since
        self._since = now

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        self._charge()
        self._phases.append(phase)
        try:
            yield
        finally:
            self._charge()
            self._phases.pop()

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._phases, self._since = ["update"], time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._charge()
        self._phases = []

    def take(self) -> dict[str, float]:
        """Seconds in each phase since the last call."""
        seconds, self._seconds = self._seconds, defaultdict(float)
        return {f"time/{phase}": seconds[phase] for phase in ("rollout", "rewards", "update")} if seconds else {}


class Recording(TrainerCallback):
    def __init__(self, args: Any, model: Any) -> None:
        self._recorder = RunRecorder(args.output_dir) if args.process_index == 0 else None
        adapter = getattr(model, "peft_config", {}).get("default")
        self.settings = {
            "model_name_or_path": model.config.name_or_path,
            "num_processes": args.world_size,
            "lora_r": getattr(adapter, "r", None),
            "lora_alpha": getattr(adapter, "lora_alpha", None),
        }

    def on_train_begin(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if self._recorder is not None:
            self._recorder.start({**args.to_dict(), **self.settings}, state.global_step)

    def on_log(self, args: Any, state: Any, *_: Any, logs: dict[str, Any], **__: Any) -> None:
        if self._recorder is not None:
            self._recorder.log(state.global_step, logs)

    def sample(self, step: int, cycle: CycleBuilder) -> None:
        if self._recorder is not None and self._recorder.wants_sample(step):
            self._recorder.add_sample(_sample(step, cycle))


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list | deque):
        return [_as_text(item) for item in value]
    return printable(value) if isinstance(value, str) else value


def print_completions(*args: Any, **kwargs: Any) -> None:
    """TRL's table for `log_completions`, with no escape code left for the terminal to obey."""
    print_prompt_completions_sample(*_as_text(list(args)), **_as_text(kwargs))


def _numbers(values: torch.Tensor) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def _rollout(cycle: CycleBuilder, row: int) -> RolloutSample:
    trajectory, length = cycle.trajectory, cycle.trajectory.max_completion_length
    steps = torch.arange(int(trajectory.steps[row]), device=cycle.device)
    draws = []
    if cycle.drawn_steps is not None:
        rewards = [None] * cycle.iterations if cycle.process_rewards is None else _numbers(cycle.process_rewards[row])
        parts = zip(cycle.drawn_steps[row].tolist(), rewards, cycle.advantages[row].tolist(), strict=True)
        draws = [Draw(*part) for part in parts if part[0] < len(steps)]
    ids = trajectory.completion_ids[row]
    return RolloutSample(
        completion=cycle.trainer.processing_class.decode(ids, skip_special_tokens=True),
        reward=_numbers(weighted_total(cycle.outcomes, cycle.weights))[row],
        length=len(ids),
        tokens=trajectory.tokens[row, :length].tolist(),
        commit_step=trajectory.commit_step[row, :length].clamp(max=len(steps)).tolist(),
        predictions=trajectory.prediction(torch.full_like(steps, row), steps)[:, :length].tolist(),
        entropy=trajectory.entropy[row, : len(steps), :length].tolist(),
        draws=draws,
    )


def _sample(step: int, cycle: CycleBuilder) -> CycleSample:
    """The first few rollouts of the main process, whose rows are the batch's first."""
    tokenizer, trajectory, groups = cycle.trainer.processing_class, cycle.trajectory, []
    for first in range(0, len(cycle.rows), cycle.group_size)[:MAX_GROUPS]:
        rows = range(first, min(first + cycle.group_size, len(cycle.rows)))[:MAX_ROLLOUTS]
        if not isinstance(prompt := cycle.rows[first]["prompt"], str):  # a chat is shown as it was rendered
            prompt = tokenizer.decode(trajectory.prompt_ids[first][trajectory.prompt_mask[first]])
        groups.append(GroupSample(prompt, [_rollout(cycle, row) for row in rows]))
    used = {
        token
        for group in groups
        for rollout in group.rollouts
        for tokens in (rollout.tokens, *rollout.predictions)
        for token in tokens
    }
    entropies = cycle.progress.entropies[:, :-1]
    drawn = torch.zeros(0, dtype=torch.long) if cycle.drawn_steps is None else cycle.drawn_steps.flatten()
    return CycleSample(
        step=step,
        entropy_by_step=_numbers(entropies.nanmean(dim=0)),
        draws_by_step=drawn.bincount(minlength=entropies.shape[1])[: entropies.shape[1]].tolist(),
        groups=groups,
        vocabulary=dict(zip(used, token_texts(tokenizer, list(used)), strict=True)),
    )
